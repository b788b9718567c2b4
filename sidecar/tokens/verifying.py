"""Checking a JWT's signature against one key, whoever issued it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jwt

from sidecar.core.limits import FOREVER

_SHAPE = re.compile(r"[A-Za-z0-9_-]{1,4096}\.[A-Za-z0-9_-]{1,32768}\.[A-Za-z0-9_-]{1,2048}")
_UNREADABLE = (jwt.PyJWTError, ValueError, TypeError, RecursionError, OverflowError)
_LEEWAY_SECONDS = 10  # for an issuer whose clock is ahead of ours; it never extends `exp`

Claims = dict[str, Any]


@dataclass(slots=True)
class VerifyKey:
    """One algorithm to a key, or one family. `ends_at` is changed in place, so that tokens already seen follow it."""

    algorithm: str
    key: Any = field(repr=False)
    ends_at: float = FOREVER
    also: tuple[str, ...] = ()  # other algorithms for the same type of key


def header_of(token: str) -> dict[str, Any] | None:
    try:
        return jwt.get_unverified_header(token) if _SHAPE.fullmatch(token) else None
    except _UNREADABLE:
        return None


def unverified_claims(token: str) -> Claims:
    """Only for a token that has been verified already."""
    return jwt.decode(token, options={"verify_signature": False})


def claim_at(claims: Claims, path: str) -> Any:
    """A claim's own name may hold dots, as Auth0's namespaced ones do, so the longest name wins."""
    if path in claims:
        return claims[path]
    for cut in reversed([index for index, character in enumerate(path) if character == "."]):
        if isinstance(inner := claims.get(path[:cut]), dict):
            return claim_at(inner, path[cut + 1 :])
    return None


def verified_claims(token: str, key: VerifyKey, expected: Callable[[Claims, float], bool], now: float) -> Claims | None:
    """Requires `exp` and leaves judging it to the decision, which runs on every request.

    `expected` sees only claims whose signature has verified.
    """
    try:
        claims = jwt.decode(
            token,
            key.key,
            [key.algorithm, *key.also],
            {"verify_exp": False, "verify_iat": False, "verify_nbf": False, "verify_aud": False},
        )
    except _UNREADABLE:
        return None
    if not expected(claims, now):
        return None
    starts, ends = claims.get("nbf", 0), claims["exp"]
    if type(starts) not in (int, float) or type(ends) not in (int, float) or not 0 <= ends < FOREVER // 1000:
        return None
    return claims if starts <= now / 1000 + _LEEWAY_SECONDS and now < key.ends_at else None
