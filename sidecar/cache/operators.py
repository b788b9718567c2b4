"""Operators in memory, under the same lease as keys."""

from collections.abc import Mapping
from hashlib import sha256
from typing import NamedTuple

from sidecar.cache.lease import Lease
from sidecar.core.keyformat import has_checksum, has_key_shape
from sidecar.core.operators import TOKEN_PREFIX, Operator, Permission
from sidecar.core.pepper import Peppers
from sidecar.core.principals import Actor
from sidecar.store import operators, secrets
from sidecar.store.batcher import Batcher
from sidecar.store.database import Database

_MOST = 10_000


class Known(NamedTuple):
    operator: Operator
    actor: Actor
    verifies_until: int  # 0 if it may not validate at all


def _known(operator: Operator) -> Known:
    actor = operator.as_actor()
    return Known(operator, actor, actor.ends_at if operator.revoked_at is None and actor.may(Permission.VERIFY) else 0)


class OperatorCache:
    def __init__(self, db: Database, peppers: Peppers, lease: Lease) -> None:
        self._db, self._peppers, self._lease = db, peppers, lease
        self._known: dict[bytes, Known] = {}  # by token, which spares the request a second hash
        self._epoch = 0
        self._lookups = Batcher(self._load, db.timeout, capacity=1024, concurrency=1)

    def cached(self, token: bytes) -> Known | None:
        lease = self._lease
        return self._known.get(token) if lease.steady() < lease.ends_at else None

    async def find(self, token: bytes) -> Known | None:
        text = token.decode("latin-1")
        if not (text.startswith(TOKEN_PREFIX) and has_key_shape(text) and has_checksum(text)):
            return None
        return self.cached(token) or await self._lookups.get(token, join=self._lease.held())

    async def _load(self, tokens: list[bytes]) -> Mapping[bytes, Known]:
        epoch, leased, by_digest = self._epoch, self._lease.held(), {sha256(token).digest(): token for token in tokens}
        stored = await operators.by_digests(self._db.lookups, by_digest, self._peppers)
        if len(stored) < len(tokens) and not leased:
            await secrets.peppers_in_use(self._db.rereads, self._peppers)  # a pepper that we lack is no wrong token
        found = {by_digest[digest]: _known(operator) for digest, operator in stored.items()}
        if epoch == self._epoch and len(self._known) < _MOST:
            self._known.update(found)
        return found

    def evict_all(self) -> None:
        """There are few, so any change drops them all."""
        self._epoch += 1
        self._known.clear()
        self._lookups.forget_running()
