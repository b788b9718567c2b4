"""From a credential to its record."""

from dataclasses import replace
from hashlib import sha256

from sidecar.cache.records import RecordCache
from sidecar.core.credentials import Credential, Kind
from sidecar.core.decision import Facts
from sidecar.core.keyformat import has_key_shape, is_mistyped
from sidecar.core.limits import FOREVER
from sidecar.core.records import Record
from sidecar.verification.failure_guard import FailureGuard
from sidecar.verification.shared_keys import SharedKeys
from sidecar.verification.token_holders import TokenHolders

_KEY, _BEARER, _DIGEST, _JOB = Kind.KEY, Kind.BEARER, Kind.DIGEST, Kind.JOB
_TOKENS = (Kind.TOKEN, Kind.COOKIE)


class Finder:
    def __init__(self, cache: RecordCache, shared: SharedKeys, tokens: TokenHolders, guard: FailureGuard) -> None:
        self._cache = cache
        self._shared = shared
        self._tokens = tokens
        self._guard = guard

    async def find(self, credential: Credential, facts: Facts) -> Record | None:
        kind, value = credential
        key = None
        if kind is _DIGEST:
            digest = bytes.fromhex(value)
            storable = True
        elif kind is _KEY or kind is _BEARER or kind is _JOB:
            key, digest = value, sha256(value.encode()).digest()
            storable = kind is not _JOB and has_key_shape(key) is not None
        else:
            return await self._tokens.find(value, facts) if kind in _TOKENS else None
        if storable and (record := self._cache.cached(digest)):
            return record
        if record := await self._shared.find(kind, digest, facts):
            return record
        if not storable or (key is not None and is_mistyped(key)):
            return None
        return await self._cache.fetch(digest, key, facts.guarded and self._guard.suspects(facts.address))

    async def again(self, credential: Credential, record: Record, facts: Facts) -> Record | None:
        """What stands behind a credential now. A token's own expiry ends nothing that it has opened."""
        if credential[0] not in _TOKENS:
            return await self.find(credential, facts)
        if record.key_id is None:
            return replace(await self._cache.in_tenant(record), expires_at=FOREVER)
        version = (record.key_id, record.key_version)
        return self._cache.cached(version) or await self._cache.fetch(version)
