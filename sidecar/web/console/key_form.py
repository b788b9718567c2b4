"""The form that describes a key: from what was typed to the API's own fields, and from its refusals back."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import RootModel

from sidecar.core.errors import Code, Denial, Refused
from sidecar.core.limits import REQUESTS
from sidecar.core.records import Key
from sidecar.management.key_inputs import NewKey
from sidecar.web.console.wording import plain, pretty
from sidecar.web.http.answers import as_bytes
from sidecar.web.http.bodies import json_parser

LIMIT_ROWS = 8
_KINDS = ("sliding", "soft")


class Typed(RootModel[dict[str, str]]):
    """As it came, so that a form can be shown again with nothing lost."""


def words(text: str, known: Iterable[str] = ()) -> list[str]:
    """Split at blanks and commas. A `known` word stays whole, since a scope may hold a comma."""
    whole = set(known)
    return [part for word in text.split() for part in ([word] if word in whole else word.split(",")) if part]


def _number(text: str) -> int | str:
    """What is no number stays text, for the field's own check to refuse."""
    text = text.strip()
    return int(text) if re.fullmatch(r"-?[0-9]{1,30}", text) else text


def _metadata(text: str) -> Any:
    try:
        return json.loads(text) if text.strip() else None
    except (ValueError, RecursionError):
        return text


def as_typed(key: Key) -> dict[str, str]:
    typed = {
        "name": key.name,
        "expiry": "keep",
        "scopes": " ".join(key.scopes),
        "ipAllowlist": "\n".join(key.ip_allowlist),
        "allowedAdapters": "\n".join(key.allowed_adapters),
        "defaultAdapter": key.default_adapter or "",
        "metadata": pretty(key.metadata) if key.metadata else "",
        "seen": str(key.updated_at),
    }
    for row, limit in enumerate(key.limits):
        typed |= {f"limit{row}": str(limit.limit), f"window{row}": limit.window, f"meter{row}": limit.meter}
        typed |= {f"kind{row}": " ".join(name for name in _KINDS if getattr(limit, name))}
    return typed


def fields_of(typed: Mapping[str, str], known_scopes: Iterable[str] = ()) -> dict[str, Any]:
    """Named as in `POST /v1/keys`, with None for what was left empty."""
    expiry = typed.get("expiry", "never")
    fields: dict[str, Any] = {
        name: typed.get(name, "").strip() for name in ("name", "tenantId", "userId", "prefix", "defaultAdapter")
    }
    fields |= {
        "scopes": words(typed.get("scopes", ""), known_scopes),
        "ipAllowlist": words(typed.get("ipAllowlist", "")),
        "allowedAdapters": [line.strip() for line in typed.get("allowedAdapters", "").split("\n") if line.strip()],
        "limits": [
            {
                "limit": _number(amount),
                "window": typed.get(f"window{row}"),
                "meter": typed.get(f"meter{row}", "").strip() or REQUESTS,
            }
            | {name: name in typed.get(f"kind{row}", "").split() for name in _KINDS}
            for row in range(LIMIT_ROWS)
            if (amount := typed.get(f"limit{row}", "").strip())
        ],
    }
    days = None if expiry in ("never", "keep") else _number(typed.get("days", "") if expiry == "custom" else expiry)
    given = {name: value or None for name, value in fields.items()}
    return given | {"metadata": _metadata(typed.get("metadata", "")), "expiresInDays": days}


def beside_field(denial: Denial, fields: Mapping[str, Any]) -> dict[str, str]:
    """A refusal, under the name of the field at fault, or under '' if it is the whole form's."""
    if denial.code is Code.SCOPE_DENIED:
        return {"scopes": f"A key cannot have a scope that you lack. Yours: {plain(denial.details['provided'])}."}
    path = denial.details.get("field", "")
    name, *index = re.split(r"[\[\].]", path)
    problem = denial.message.removeprefix(f"{path}: ")
    if name not in fields:
        return {"": denial.message}
    if isinstance(fields[name], list) and index and index[0].isdigit():
        entry = fields[name][int(index[0])]
        shown = str(entry["limit"] if name == "limits" else entry)
        return {name: problem if problem.startswith(shown) else f"“{shown[:60]}”: {problem}"}
    return {name: problem[0].upper() + problem[1:]}


def problems_in(fields: Mapping[str, Any]) -> dict[str, str]:
    """Each field is put to the API's own parser alone, so that every mistake shows at once."""
    plainer = {
        "name": "Give the key a name." if fields["name"] is None else None,
        "expiresInDays": "Give a whole number of days, from 1 to 36500.",
        "metadata": None if isinstance(fields["metadata"], dict) else 'Give a JSON object, like {"plan": "pro"}.',
    }
    problems = {}
    for name, value in fields.items():
        try:
            json_parser(NewKey)(as_bytes({"name": "-", name: value}))
        except Refused as refused:
            [problem] = beside_field(refused.denial, fields).values()
            problems[name] = plainer.get(name) or problem
        except RecursionError:
            problems[name] = "It is nested too deeply."
    return problems
