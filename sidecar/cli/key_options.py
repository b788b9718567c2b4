"""The options that describe a key, a plan or a tenant, and the JSON that they stand for."""

import json
import re
import time
from contextlib import suppress
from typing import Annotated, Any

import typer

from sidecar.core.times import format_time, parse_duration, parse_time

_LIMIT = re.compile(r"(?:([^=/,]+)=)?([0-9]{1,19})/([^,]+)((?:,(?:sliding|soft|per-key))*)").fullmatch


def _many(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{help} May be repeated.")


KeyId = Annotated[str, typer.Argument(metavar="KEY_ID", help="The key's id, not the key.")]
Scopes = Annotated[list[str] | None, _many("--scope", "SCOPE", "A scope, like traces:write.")]
Networks = Annotated[list[str] | None, _many("--allow-ip", "CIDR", "An address or range that may use the key.")]
_LIMITS = "Like 100/1m, 500/total or tokens=1000000/month. Add ,sliding or ,soft"
Limits = Annotated[list[str] | None, _many("--limit", "LIMIT", f"{_LIMITS}.")]
SharedLimits = Annotated[list[str] | None, _many("--limit", "LIMIT", f"{_LIMITS}, and ,per-key for a count each.")]
Adapters = Annotated[list[str] | None, _many("--allow-adapter", "NAME", "An adapter that the key may ask for.")]
DefaultAdapter = Annotated[str | None, typer.Option(metavar="NAME", help="Reported when none is asked for.")]
Metadata = Annotated[str | None, typer.Option(metavar="JSON", help="An object that /v1/verify hands back.")]
Expires = Annotated[str | None, typer.Option(metavar="WHEN", help="Like 90d or 2030-01-31, or never.")]


def moment(text: str, flag: str, direction: int) -> str:
    """A time, or a duration from now: ahead for a `direction` of 1, ago for -1."""
    if not text.isdigit():  # 20300131 is a date, and 90 more likely days than seconds
        with suppress(ValueError):
            return format_time(int(time.time() * 1000) + direction * parse_duration(text))
    with suppress(ValueError):
        return format_time(parse_time(text))
    raise typer.BadParameter("expected a duration like 90d, or a time like 2030-01-31T12:00:00Z", param_hint=flag)


def expiry(text: str | None) -> dict[str, str | None]:
    return {} if text is None else {"expiresAt": None if text == "never" else moment(text, "--expires", 1)}


def _limit(text: str) -> dict[str, Any]:
    if not (parts := _LIMIT(text)):
        problem = "expected a number and a window, like 100/1m, or in full METER=100/1m,sliding,soft,per-key"
        raise typer.BadParameter(problem, param_hint="--limit")
    meter, amount, window, flags = parts.groups()
    limit: dict[str, Any] = {"limit": int(amount), "window": f"1{window}" if window in ("s", "m", "h", "d") else window}
    for flag in flags.split(",")[1:]:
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
    try:
        plain["metadata"] = None if metadata is None else json.loads(metadata, parse_constant=int)
    except (ValueError, RecursionError):
        raise typer.BadParameter("expected a JSON object", param_hint="--metadata") from None
    plain["limits"] = [_limit(text) for text in limits] if limits else None
    return {name: value for name, value in plain.items() if value not in (None, [])} | expiry(expires)
