"""From an operator's token to what it may do."""

from sidecar.cache.operators import OperatorCache
from sidecar.clock import Clock
from sidecar.core.errors import Code, refusal
from sidecar.core.limits import FOREVER
from sidecar.core.principals import Actor
from sidecar.core.records import Status
from sidecar.metering.usage import Usage


class OperatorTokens:
    def __init__(self, cache: OperatorCache, usage: Usage, clock: Clock) -> None:
        self._cache, self._known, self._lease = cache, cache.known, cache.lease
        self._used = usage.operators_used
        self._wall = clock.wall

    def verifier(self, token: bytes) -> Actor | None:
        """From memory alone: the operator, if it may validate keys."""
        known, lease = self._known.get(token), self._lease
        if known is None or lease.steady() >= lease.ends_at:  # `held`, without the cost of a call
            return None
        if known.verifies_until != FOREVER and self._wall() * 1000 >= known.verifies_until:
            return None
        self._used.add(known.actor.id)
        return known.actor

    def note_use(self, operator_id: str) -> None:
        self._used.add(operator_id)

    async def actor(self, token: bytes) -> Actor | None:
        """None if it is no operator's token. Raises Refused for one that has ended."""
        known = await self._cache.find(token)
        if known is None:
            return None
        status = known.operator.status_at(self._wall() * 1000)
        if status is not Status.ACTIVE:
            raise refusal(Code.REVOKED if status is Status.REVOKED else Code.EXPIRED, f"The operator is {status}")
        self._used.add(known.actor.id)
        return known.actor
