"""The options that describe a key, a plan or a tenant, and the JSON that they stand for."""

import json
import re
import time
from contextlib import suppress
from typing import Annotated, Any

import typer

from sidecar.cli.output import say
from sidecar.core.times import format_time, parse_duration, parse_time

_LIMIT = re.compile(
    r"(?:([^=/,]+?) *= *)?([0-9]{1,19}|[0-9]{1,3}(?:[,_][0-9]{3})+)"
    r"(?: */ *| per )([^,]+)((?:, *(?:sliding|soft|per-key))*)"
).fullmatch
_UNITS = {"s": "s|sec|second", "m": "m|min|minute", "h": "h|hr|hour", "d": "d|day", "w": "w|wk|week"}


def _many(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{help} May be repeated.")


KeyId = Annotated[str, typer.Argument(metavar="KEY_ID", help="The key's id, not the key.")]
Scopes = Annotated[list[str] | None, _many("--scope", "SCOPE", "A scope, like traces:write.")]
Networks = Annotated[list[str] | None, _many("--allow-ip", "CIDR", "An address or range that may use the key.")]
_LIMITS = "Like 100/min, 500/total or tokens=1000000/month. Add ,sliding or ,soft"
Limits = Annotated[list[str] | None, _many("--limit", "LIMIT", f"{_LIMITS}.")]
SharedLimits = Annotated[list[str] | None, _many("--limit", "LIMIT", f"{_LIMITS}, and ,per-key for a count each.")]
Adapters = Annotated[list[str] | None, _many("--allow-adapter", "NAME", "An adapter that the key may ask for.")]
DefaultAdapter = Annotated[str | None, typer.Option(metavar="NAME", help="Reported when none is asked for.")]
Metadata = Annotated[str | None, typer.Option(metavar="JSON", help="An object that /v1/verify hands back.")]
Expires = Annotated[str | None, typer.Option(metavar="WHEN", help="Like 90d or 2030-01-31, or never.")]


def duration(text: str) -> str:
    """`30 days` or `Hour` as the API spells them. Anything else is left for it to judge."""
    if not (found := re.fullmatch(r"([0-9]{1,9})? *([a-z]+)", text.strip().lower())):
        return text.strip()
    count, word = int(found[1] or 1), found[2]
    if word in ("total", "month", "mo") and count == 1:
        return "total" if word == "total" else "month"
    for unit, words in _UNITS.items():
        if re.fullmatch(words, word) or (len(word) > 2 and re.fullmatch(f"(?:{words})s", word)):
            return f"{7 * count}d" if unit == "w" else f"{count}{unit}"
    return text.strip()


def warn_of_commas(scopes: list[str] | None) -> None:
    for scope in scopes or ():
        if "," in scope:
            say(f"warning: {scope} is taken as one scope. For several, repeat --scope.")


def moment(text: str, flag: str, direction: int) -> str:
    """A time, or a duration from now: ahead for a `direction` of 1, ago for -1."""
    if not text.isdigit():  # 20300131 is a date, and 90 more likely days than seconds
        with suppress(ValueError):
            return format_time(int(time.time() * 1000) + direction * parse_duration(duration(text)))
    with suppress(ValueError):
        return format_time(parse_time(text))
    problem = "expected a duration like 90d (in units from seconds to weeks), or a time like 2030-01-31T12:00:00Z"
    raise typer.BadParameter(problem, param_hint=flag)


def expiry(text: str | None) -> dict[str, str | None]:
    return {} if text is None else {"expiresAt": None if text.lower() == "never" else moment(text, "--expires", 1)}


def _limit(text: str) -> dict[str, Any]:
    if not (parts := _LIMIT(text.strip())):
        problem = "expected a number and a window, like 100/1m, or in full METER=100/1m,sliding,soft,per-key"
        raise typer.BadParameter(problem, param_hint="--limit")
    meter, amount, window, flags = parts.groups()
    limit: dict[str, Any] = {"limit": int(amount.replace(",", "")), "window": duration(window)}
    for flag in flags.replace(" ", "").split(",")[1:]:
        limit |= {"per": "key"} if flag == "per-key" else {flag: True}
    return limit | ({"meter": meter} if meter else {})


def limit_text(limit: dict[str, Any]) -> str:
    """As --limit takes it."""
    flags = [name for name in ("sliding", "soft") if limit.get(name)] + ["per-key"] * (limit.get("per") == "key")
    meter = f"{limit['meter']}=" if "meter" in limit else ""
    return ",".join([f"{meter}{limit['limit']}/{limit['window']}", *flags])


def with_limit_texts(record: dict[str, Any]) -> dict[str, Any]:
    return record | {"limits": list(map(limit_text, record["limits"]))}


def key_fields(limits: list[str] | None, metadata: str | None, expires: str | None, **plain: Any) -> dict[str, Any]:
    """Only what was given."""
    warn_of_commas(plain.get("scopes"))
    try:
        plain["metadata"] = None if metadata is None else json.loads(metadata, parse_constant=int)
    except (ValueError, RecursionError):
        raise typer.BadParameter("expected a JSON object", param_hint="--metadata") from None
    plain["limits"] = [_limit(text) for text in limits] if limits else None
    return {name: value for name, value in plain.items() if value not in (None, [])} | expiry(expires)
