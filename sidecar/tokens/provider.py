"""The identity provider's published keys: cached, refreshed in the background, fetched sparingly on demand."""

import asyncio
import json
import logging
from contextlib import suppress
from typing import Any

import httpx
import jwt

from sidecar.clock import Clock
from sidecar.config.outbound import REQUEST_ERRORS, transport_options
from sidecar.core.errors import Unavailable
from sidecar.core.times import DAY
from sidecar.tokens.verifying import VerifyKey

log = logging.getLogger(__name__)

_RSA = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
ALGORITHMS = (*_RSA, "ES256", "ES384", "ES512", "EdDSA")

_BELIEVED_FOR = DAY  # while the provider cannot be reached
_REFRESH_SECONDS = 300
_RETRY_SECONDS = 15
_FETCH_SECONDS = 10
_WAIT_SECONDS = 1.5  # a request gives up before the fetch does, which may still serve the next one
_BURST = 5
_SECONDS_PER_FETCH = 10
_MOST_BYTES = 1 << 20
_UNFETCHABLE = (*REQUEST_ERRORS, TimeoutError, ValueError, TypeError, KeyError, RecursionError)


def _usable(jwk: Any) -> VerifyKey | None:
    with suppress(jwt.PyJWTError, ValueError, TypeError, KeyError, AttributeError):
        key = jwt.PyJWK(jwk)
        if key.algorithm_name in ALGORITHMS and jwk.get("use", "sig") == "sig" and "d" not in jwk:
            # `alg` is optional. A curve settles the algorithm, but an RSA key serves for any of six.
            return VerifyKey(
                key.algorithm_name, key.key, also=_RSA if jwk["kty"] == "RSA" and not jwk.get("alg") else ()
            )
    return None


class ProviderKeys:
    def __init__(self, url: str, clock: Clock) -> None:
        self._url = url
        self._clock = clock
        self._client = httpx.AsyncClient(
            transport=httpx.AsyncHTTPTransport(**transport_options(url, "identity.jwks_url")),
            timeout=_FETCH_SECONDS,
            headers={"accept-encoding": "identity"},
        )
        self._keys: dict[str | None, VerifyKey] = {}
        self._fetch: asyncio.Task[bool] | None = None
        self._spent_until = float("-inf")

    def _known(self, kid: str | None) -> VerifyKey | None:
        key = next(iter(self._keys.values())) if kid is None and len(self._keys) == 1 else self._keys.get(kid)
        return key if key and self._clock.now() < key.ends_at else None

    async def key(self, kid: str | None) -> VerifyKey | None:
        """None only if the provider has just been asked. Where it cannot be, the key may be new: Unavailable."""
        if key := self._known(kid):
            return key
        if self._fetch is None or self._fetch.done():
            now = self._clock.steady()
            spent_until = max(self._spent_until, now) + _SECONDS_PER_FETCH
            if spent_until > now + _BURST * _SECONDS_PER_FETCH:
                raise Unavailable("the token's key id is unknown, and the identity provider was asked a moment ago")
            self._spent_until = spent_until
        done, _ = await asyncio.wait([self._refresh()], timeout=_WAIT_SECONDS)
        if not done or not done.pop().result():
            raise Unavailable("the identity provider's keys cannot be fetched")
        return self._known(kid)

    def _refresh(self) -> asyncio.Task[bool]:
        if self._fetch is None or self._fetch.done():
            self._fetch = asyncio.create_task(self._replace_keys())
        return self._fetch

    async def _download(self) -> dict[str | None, VerifyKey]:
        body = b""
        async with asyncio.timeout(_FETCH_SECONDS), self._client.stream("GET", self._url) as response:
            if response.status_code != 200:
                raise ValueError(f"status {response.status_code}")
            async for chunk in response.aiter_bytes():
                if len(body := body + chunk) > _MOST_BYTES:
                    raise ValueError("the answer is larger than 1 MiB")
        keys = {jwk.get("kid"): key for jwk in json.loads(body)["keys"][:100] if (key := _usable(jwk))}
        if not keys:
            raise ValueError("the answer holds no signing key")
        return keys

    async def _replace_keys(self) -> bool:
        try:
            keys = await self._download()
        except _UNFETCHABLE as error:
            log.warning("cannot fetch identity.jwks_url: %s: %s", type(error).__name__, error)
            return False
        for key in self._keys.values():
            key.ends_at = 0  # tokens already seen are verified again, against the new set
        for key in keys.values():
            key.ends_at = self._clock.now() + _BELIEVED_FOR
        self._keys = keys
        return True

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_REFRESH_SECONDS if await self._refresh() else _RETRY_SECONDS)
        finally:
            if self._fetch:
                self._fetch.cancel()

    async def close(self) -> None:
        await self._client.aclose()
