"""Which column of a file holds which field."""

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sidecar.core.errors import SetupError
from sidecar.maintenance.importing.report import Unreadable

IGNORE = "ignore"
# The other names of each field, best first.
FIELDS = {
    "id": ("_id",),
    "hashedKey": ("keyHash", "secretHash", "apiKeyHash", "hashedApiKey", "apiKey", "key"),
    "hashAlgo": ("hashAlgorithm",),
    "tenantId": ("projectId", "organizationId", "organisationId", "orgId", "vendorId", "tenant"),
    "userId": (),
    "name": ("label", "appName"),
    "displayKey": (),
    "prefix": ("keyPrefix",),
    "keyPrefixHash": (),
    "keyVersion": (),
    "scopes": ("scope",),
    "ipAllowlist": ("ipWhitelist",),
    "allowedAdapters": (),
    "defaultAdapter": (),
    "status": (),
    "enabled": (),
    "disabled": (),
    "revoked": (),
    "expiresAt": ("expiryDate",),
    "revokedAt": (),
    "revokedBy": ("revokedById",),
    "lastUsedAt": (),
    "requestCount": (),
    "createdAt": ("created",),
    "createdBy": ("createdById",),
}
UNHASHED_NAMES = ("apikey", "key")
_STRICTEST_WINS = ("status", "enabled", "disabled", "revoked", "expiresAt", "revokedAt")
_BEST_WINS = ("id", "name", "createdAt", "createdBy", "revokedBy")
_MOST_IGNORED = 200

_RESTRICTING_PARTS = re.compile(
    "delet|remov|archiv|discard|destroy|trash|activ|enabl|disabl|revo[kc]|expir|suspend|block|cancel|paused|frozen"
    "|valid|until|notafter|notbefore|status|allow|whitelist|blacklist|deny|restrict|permi|scope|readonly|adapter"
    "|limit|quota|remaining|cidr|subnet|network|ipaddr|iprange|origin(?!al)|refer+er|domain|compromis|leak|approv"
)
_RESTRICTING_WORDS = frozenset(
    ("ip", "ips", "ipv4", "ipv6", "ttl", "exp", "end", "ends", "starts", "state", "banned", "locked", "live", "hosts")
)
_WORD = re.compile(r"[A-Z]{2,}s?(?![a-z])|[A-Za-z][a-z0-9]*")


class SourceRow(NamedTuple):
    line: int
    record: int | None
    names: tuple[str, ...]
    cells: Sequence[Any] | None  # None for a header; an empty cell is None too


class Layout(NamedTuple):
    read: list[tuple[int, str]]  # index and field
    name_of: dict[str, str]  # by field
    unread: list[int]  # neither known nor left out on purpose


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()


_KNOWN: dict[str, tuple[str, int]] = {
    plain(name): (field, rank)
    for field, others in FIELDS.items()
    for rank, name in reversed(list(enumerate((field, *others))))
}


def suggests_restriction(name: str) -> bool:
    words = [word.lower() for word in _WORD.findall(name)]
    if words and words[0].startswith(("last", "created", "updated")):  # these tell what happened, like lastUsedIp
        return False
    return bool(_RESTRICTING_PARTS.search(plain(name))) or not _RESTRICTING_WORDS.isdisjoint(words)


def read_mappings(mappings: Iterable[str]) -> dict[str, str]:
    """Fields by column."""
    fields = {}
    for mapping in mappings:
        column, _, field = (part.strip() for part in mapping.rpartition("="))
        if not column:
            raise SetupError(f"--map {mapping}: expected COLUMN=FIELD, or COLUMN={IGNORE}")
        if field != IGNORE and plain(field) not in _KNOWN:
            near = difflib.get_close_matches(field, [*FIELDS, IGNORE], n=1)
            hint = f"did you mean {near[0]}?" if near else f"choose from {', '.join(FIELDS)} and {IGNORE}"
            raise SetupError(f"--map {mapping}: there is no such field; {hint}")
        if column in fields:
            raise SetupError(f"--map names {column} twice")
        fields[column] = field if field == IGNORE else _KNOWN[plain(field)][0]
    return fields


class Columns:
    def __init__(self, mappings: Iterable[str], ignored: dict[str, None]) -> None:
        self._mapped = read_mappings(mappings)
        self._ignored = ignored
        self.never_seen = dict.fromkeys(self._mapped)

    def _mapping_for(self, name: str, names: Sequence[str]) -> str | None:
        """The exact name first, so that `id` and `_id` can be told apart."""
        if name in self._mapped:
            return name
        return next((column for column in self._mapped if column not in names and plain(column) == plain(name)), None)

    def _field(self, name: str, names: Sequence[str]) -> tuple[str | None, int]:
        """With its rank: a lower one has the better claim."""
        if column := self._mapping_for(name, names):
            return self._mapped[column], -1
        return ("id", 1) if name == "_id" else _KNOWN.get(plain(name), (None, 0))

    def score(self, names: Sequence[str]) -> int:
        fields = {self._field(name, names)[0] for name in names} - {None}
        return len(fields) if "hashedKey" in fields else 0

    def layout(self, row: SourceRow) -> Layout:
        names = row.names
        claims: dict[str | None, list[tuple[int, int]]] = {}
        for index, name in enumerate(names):
            field, rank = self._field(name, names)
            self.never_seen.pop(self._mapping_for(name, names) or "", None)
            claims.setdefault(field, []).append((rank, index))
        read, unread = [], [index for _, index in claims.get(None, ())]
        for field, rivals in claims.items():
            if field in _STRICTEST_WINS:
                read += [(index, field) for _, index in rivals]
            elif field and field != IGNORE:
                winner, *losers = self._ranked(row, field, rivals)
                read.append((winner, field))
                unread += losers
        if "hashedKey" in claims:  # without one, the names themselves may be keys
            taken = {index for index, _ in read}
            for index, name in enumerate(names):
                if index not in taken and len(self._ignored) < _MOST_IGNORED:
                    self._ignored[name[:100] or f"(column {index + 1})"] = None
        # JSON can spell a lone surrogate, which nothing can store.
        return Layout(read, {field: names[i].encode(errors="replace").decode() for i, field in read}, unread)

    def _ranked(self, row: SourceRow, field: str, rivals: list[tuple[int, int]]) -> list[int]:
        rivals = sorted(rivals)
        if len(rivals) > 1:
            (rank, first), (next_rank, second) = rivals[:2]
            clear = rank <= 0 or field in _BEST_WINS or plain(row.names[second]) in UNHASHED_NAMES
            if rank == next_rank or not clear:
                one, other = row.names[first], row.names[second]
                raise Unreadable(
                    row.line,
                    f"columns {one} and {other} could both be {field}: leave one out, like --map {other}={IGNORE}",
                )
        return [index for _, index in rivals]
