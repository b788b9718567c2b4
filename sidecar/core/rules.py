"""Route rules for the gateway and forward-auth: checked and compiled once, matched on every request."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from sidecar.core.limits import OTHER_METERS, Costs
from sidecar.core.paths import ENCODED_SLASH, read_path, read_raw_tail
from sidecar.core.principals import Principal
from sidecar.core.scopes import grants_all

DEFAULT_PRINCIPALS = (Principal.INTEGRATION, Principal.USER)
_WILDCARDS = {"*": "/[^/]++", "{tenant}": "/[^/]++", "**": "(?:/.*)?"}
_PERCENT = ord("%")
_VERB = re.compile(r"\*:[A-Za-z0-9_.-]+").fullmatch


@dataclass(frozen=True, slots=True)
class Rule:
    segments: tuple[str, ...] = ("**",)
    methods: frozenset[str] = frozenset()  # empty means any
    host: str | None = None
    scopes: tuple[str, ...] = ()
    principals: tuple[Principal, ...] = DEFAULT_PRINCIPALS
    cost: int = 1
    costs: Costs | None = None
    public: bool = False
    optional: bool = False  # a request with no credential passes too
    enforce: bool = True
    raw_tail: bool = False
    charge: Mapping[str, tuple[str, ...]] | None = None  # by meter, where in the answer its figure is
    denies: bool = False  # stands for the lack of a rule

    def asks_more_than(self, other: "Rule") -> bool:
        if self.public or other.public:
            return not self.public
        if (other.optional and not self.optional) or (self.enforce and not other.enforce):
            return True
        admits_all = set(other.principals) <= set(self.principals) and grants_all(other.scopes, self.scopes)
        return not admits_all or self.cost > other.cost or _dearest([self, other]) != _dearest([other])


Match = tuple[Rule, str | None]


def _dearest(rules: Sequence[Rule]) -> Costs:
    costs: dict[str, int] = {}
    for rule in rules:
        # A rule that names no meter asks that every meter has something left.
        for meter, amount in (rule.costs or ({OTHER_METERS: 0} if rule.cost else {})).items():
            costs[meter] = max(costs.get(meter, 0), amount)
    return {meter: n for meter, n in costs.items() if n or meter == OTHER_METERS or OTHER_METERS not in costs}


def all_of(rules: Sequence[Rule]) -> Rule:
    """One rule that admits only whom each of these admits, and costs what the dearest does."""
    guarded = [rule for rule in rules if not rule.public]
    if not guarded:
        return rules[0]
    return Rule(
        scopes=tuple(dict.fromkeys(scope for rule in guarded for scope in rule.scopes)),
        principals=tuple(each for each in guarded[0].principals if all(each in rule.principals for rule in guarded)),
        cost=max(rule.cost for rule in guarded),
        costs=_dearest(guarded),
        optional=all(rule.optional for rule in guarded),
        enforce=any(rule.enforce for rule in guarded),
        charge={meter: paths for rule in guarded for meter, paths in (rule.charge or {}).items()},
        denies=any(rule.denies for rule in guarded),
    )


def split_pattern(path: str) -> tuple[str, ...]:
    if "?" in path or "%" in path:
        raise ValueError("write the path decoded and without a query")
    segments = tuple(read_path(path.replace(" ", "%20").encode()).split("/")[1:])
    for segment in segments[:-1] if segments and _VERB(segments[-1]) else segments:
        if segment not in _WILDCARDS and re.search(r"[*{}]", segment):
            raise ValueError(
                f"{segment!r} is not allowed: *, ** and {{tenant}} each stand for whole segments, "
                "but for a last one such as *:cancel"
            )
    if "**" in segments[:-1]:
        raise ValueError("** may only come last")
    if segments.count("{tenant}") > 1:
        raise ValueError("{tenant} may appear only once")
    return segments


def _path_covers(wide: Sequence[str], narrow: Sequence[str]) -> bool:
    for index, segment in enumerate(wide):
        if segment == "**":
            return True
        if index >= len(narrow) or narrow[index] == "**":
            return False
        if segment not in _WILDCARDS and not _covers(_fold(segment), _fold(narrow[index])):
            return False
    return len(wide) == len(narrow)


def _covers(wide: str | None, narrow: str | None) -> bool:
    """Of hosts, or of segments. A leading star stands for one character or more."""
    return wide in (None, narrow) or bool(wide and narrow and wide[0] == "*" and narrow[1:].endswith(wide[1:]))


def _check_reachable(rules: Sequence[Rule]) -> None:
    for index, rule in enumerate(rules):
        taken: set[str] = set()
        for earlier_index, earlier in enumerate(rules[:index]):
            if _covers(earlier.host, rule.host) and _path_covers(earlier.segments, rule.segments):
                taken |= earlier.methods
                if not earlier.methods or (rule.methods and rule.methods <= taken):
                    raise ValueError(
                        f"route {index + 1} (/{'/'.join(rule.segments)}) can never match: "
                        f"route {earlier_index + 1} (/{'/'.join(earlier.segments)}) comes first"
                    )


def _fold(path: str) -> str:
    """What the most careless upstream takes a path for. Going by way of capitals also covers the dotless i."""
    return path.lower() if path.isascii() else path.upper().lower().replace("i\u0307", "i")


def _pieces(rule: Rule, spell: Callable[[str], str] = str) -> list[str]:
    """Of a pattern for `METHOD host path`."""
    methods = "|".join(map(re.escape, sorted(rule.methods))) or "[^ ]++"
    host = re.escape(rule.host).replace(r"\*", "[^ ]+") if rule.host else "[^ ]*+"
    parts = (_WILDCARDS.get(part) or "/" + re.escape(spell(part)).replace(r"\*", "[^/]+") for part in rule.segments)
    return [f"(?:{methods}) {host} ", *parts]


def _first_of(patterns: Iterable[Sequence[str]]) -> str:
    """Neighbours share what they start with, so that it is read once. Each ends in a group that tells which matched."""
    return "|".join(
        f"{start[0]}(?:{_first_of([pattern[1:] for pattern in group])})" if start else "$()"
        for start, group in groupby(patterns, lambda pattern: pattern[:1])
    )


class _Compiled(NamedTuple):
    rule: Rule
    matches_exactly: Callable[[str], object]
    has_capitals: bool
    tenant_at: int  # counted in slashes; 0 for none


def _compile(rule: Rule) -> _Compiled:
    exact, tenant_at = _pieces(rule), rule.segments.index("{tenant}") + 1 if "{tenant}" in rule.segments else 0
    return _Compiled(rule, re.compile("".join(exact), re.DOTALL).fullmatch, exact != _pieces(rule, _fold), tenant_at)


class Rules:
    def __init__(self, rules: Sequence[Rule]) -> None:
        _check_reachable(rules)
        self.needs_host = any(rule.host for rule in rules)
        self._match_folded = re.compile(_first_of(_pieces(rule, _fold) for rule in rules), re.DOTALL).match
        self._compiled = list(map(_compile, rules))
        self._tails_after = sorted({len(rule.segments) - 1 for rule in rules if rule.raw_tail}, reverse=True)

    def find(self, method: str, host: str, target: bytes, allow_encoded_slashes: bool) -> Match | None:
        """As `match`, from the target as it was sent."""
        try:
            found = self.match(method, host, read_path(target, allow_encoded_slashes))
        except ValueError:
            for length in self._tails_after:
                with suppress(ValueError):
                    return self._with_raw_tail(method, host, target, length)
            raise
        if found and _PERCENT in target and b"%" in (path := target.partition(b"?")[0]):
            segments = found[0].segments
            if found[0].raw_tail and b"%" in b"".join(path.split(b"/")[len(segments) :]):
                return self._with_raw_tail(method, host, target, len(segments) - 1)
            if segments and _VERB(segments[-1]) and not path.removesuffix(b"/").endswith(segments[-1][1:].encode()):
                raise ValueError("its custom method is encoded, and could be taken for part of an id")
        return found

    def _with_raw_tail(self, method: str, host: str, target: bytes, segments: int) -> Match:
        path, readings = read_raw_tail(target, segments)
        found = self.match(method, host, path)
        if not (found and found[0].raw_tail and len(found[0].segments) == segments + 1):
            raise ValueError("its route has no raw_tail")
        if any((other := self.match(method, host, each)) is None or other[0] is not found[0] for each in readings):
            raise ValueError("the path falls under another route once it is decoded")
        return found

    def match(self, method: str, host: str, path: str) -> Match | None:
        """The first rule that matches, and the tenant that its path names.

        Raises ValueError where an upstream that ignores case, or decodes slashes, would fall under another rule.
        """
        folded = _fold(path)
        found = self._match_folded(f"{method.upper()} {host} {folded}")
        if found is None or (number := found.lastindex) is None:
            return None
        rule, matches_exactly, has_capitals, tenant_at = self._compiled[number - 1]
        if (has_capitals or folded != path or not method.isupper()) and not matches_exactly(f"{method} {host} {path}"):
            raise ValueError("the request matches a route only if case is ignored")
        tenant_id = path.split("/", tenant_at + 1)[tenant_at] if tenant_at else None
        if ENCODED_SLASH in path:
            tenant_id = tenant_id and tenant_id.replace(ENCODED_SLASH, "/")
            decoded = self.match(method, host, path.replace(ENCODED_SLASH, "/").removesuffix("/"))
            if decoded and (decoded[0].asks_more_than(rule) or decoded[1] not in (None, tenant_id)):
                raise ValueError("the path falls under a stricter route if its encoded slashes are decoded")
        return rule, tenant_id
