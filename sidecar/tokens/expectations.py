"""What a token's claims must say once its signature has verified, and telling the operator when they do not."""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sidecar.core.times import MINUTE
from sidecar.tokens.verifying import Claims, claim_at

log = logging.getLogger(__name__)

_ABSENT = "absent"
_MOST_SHOWN = 200


def _accepts(accepted: Sequence[Any], value: Any) -> bool:
    """Of a list, one item is enough. Types count, since to Python false is 0."""
    if value is None:
        return _ABSENT in accepted
    items = value if isinstance(value, list) else [value]
    return any(type(item) is type(each) and item == each != _ABSENT for item in items for each in accepted)


def _shown(value: Any) -> str:
    """As ASCII JSON, so that a token can neither forge a log line nor send codes to a terminal."""
    if value is None:
        return "missing"
    try:
        text = json.dumps(value)
    except RecursionError:
        return "nested too deeply"
    return text if len(text) <= _MOST_SHOWN else text[:_MOST_SHOWN] + "..."


class Expectations:
    def __init__(
        self,
        issuer: tuple[str, str | None],
        audience: tuple[str, str | None],
        required: Mapping[str, Sequence[Any]] = {},
    ) -> None:
        """`issuer` and `audience` are each a setting's name and its value, which is None for any."""
        self._issuer = issuer
        self._audience = audience
        self._required = required
        self._logged_at: dict[str, float] = {}

    def _faults(self, claims: Claims) -> Iterator[tuple[str, Any, str]]:
        """Each claim that is at fault, its value, and what was wanted."""
        setting, issuer = self._issuer
        if issuer is not None and claims.get("iss") != issuer:
            yield "iss", claims.get("iss"), f"{setting} is {json.dumps(issuer)}"
        setting, audience = self._audience
        named = claims.get("aud")
        if audience is not None and audience not in (named if isinstance(named, list) else [named]):
            yield "aud", named, f"{setting} is {json.dumps(audience)}"
        for name in ("exp", "sub"):
            if claims.get(name) is None:
                yield name, None, "every token needs one"
        for path, accepted in self._required.items():
            if not _accepts(accepted, value := claim_at(claims, path)):
                yield path, value, f"identity.require_claims accepts {json.dumps(accepted)}"

    def met_by(self, claims: Claims, now: float) -> bool:
        """Logs at most a line a minute for each claim."""
        for name, value, wanted in self._faults(claims):
            if not 0 <= now - self._logged_at.get(name, float("-inf")) < MINUTE:
                self._logged_at[name] = now
                log.warning("refused a correctly signed token: its %s is %s, and %s", name, _shown(value), wanted)
            return False
        return True
