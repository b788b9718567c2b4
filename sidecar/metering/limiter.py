"""Limits that hold across the fleet: each process draws slices from the store and spends them from memory."""

import asyncio
import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from sidecar.clock import Clock
from sidecar.core.errors import Overloaded, Unavailable
from sidecar.core.limits import FOREVER, MAX_AMOUNT, Limit, Quota, window_around
from sidecar.metering.outbox import Outbox
from sidecar.metrics import SPENT_ALONE, Metrics
from sidecar.store import limits
from sidecar.store.batcher import Batcher
from sidecar.store.database import Database, cause_of
from sidecar.store.limits import Draw, Window

log = logging.getLogger(__name__)

# In milliseconds.
_FRESH = 1000  # how long a remainder is believed, an exhausted window's above all
_IDLE = 1000  # a slice unused for this long goes back
_SLICE_LASTS = 1000  # slices grow until one lasts about this long
_REMEMBERED = 600_000  # how long an unused bucket keeps its remainder, in case of an outage
_SETTLE_SECONDS = 0.5


@dataclass(slots=True, eq=False)
class Bucket:
    """This process's part of one limit of one key, in one window."""

    allowance: int
    window: Window
    held: int = 0  # drawn and not yet spent
    left: int | None = None  # in the store, when last heard
    heard_at: float = 0
    spent_at: float = 0
    slice: int = 0
    costs: list[int] = field(default_factory=list)  # of the requests that wait for a draw

    def quota(self, now: float) -> Quota:
        ends_at = self.window.ends_at
        reset = None if ends_at == FOREVER else math.ceil((ends_at - now) / 1000)
        return Quota(self.allowance, self.held + (self.left or 0), reset)

    def is_fresh(self, now: float) -> bool:
        return 0 <= now - self.heard_at < _FRESH


Outcome = tuple[bool, Quota]
"""Whether the request is admitted, and the limit that is nearest its end or in the way."""


def _tightest(buckets: Sequence[Bucket], now: float) -> Quota:
    if len(buckets) == 1:
        return buckets[0].quota(now)
    return min((bucket.quota(now) for bucket in buckets), key=lambda quota: quota.remaining)


class Limiter:
    def __init__(self, db: Database, clock: Clock, metrics: Metrics, max_buckets: int) -> None:
        self._db = db
        self._wall = clock.wall
        self._steady = clock.steady
        self._cells = metrics.cells
        self._max_buckets = max_buckets
        self._buckets: dict[tuple[str, Limit], Bucket] = {}
        self._holding: set[Bucket] = set()
        self._unsettled: dict[Window, int] = {}
        self._outbox = Outbox(db.limits)
        self._draws = Batcher(self._draw, db.timeout, concurrency=1)
        self._drawing: set[asyncio.Task[Unavailable | None]] = set()
        self._alone = False  # the store failed, and has not been heard from since

    def _bucket(self, key_id: str, limit: Limit, now: float) -> Bucket:
        known = self._buckets.get((key_id, limit))
        # A clock that steps back does not reopen an earlier window.
        if known and now < known.window.ends_at:
            return known
        bucket = Bucket(limit.limit, Window(key_id, limit.window, *window_around(limit.window, int(now))), spent_at=now)
        if known:
            bucket.slice = known.slice
            bucket.left = None if known.left is None else limit.limit  # not fresh, so it counts only in an outage
        self._buckets[key_id, limit] = bucket
        return bucket

    def peek(self, key_id: str, key_limits: Sequence[Limit], now: float) -> Quota | None:
        """What memory alone can tell, for an answer that is not worth a store call."""
        buckets = [self._bucket(key_id, limit, now) for limit in key_limits]
        return None if any(bucket.left is None for bucket in buckets) else _tightest(buckets, now)

    def try_spend(self, key_id: str, key_limits: Sequence[Limit], cost: int, now: float) -> Outcome | None:
        """Spends from every limit or from none. None means that only the store can tell."""
        buckets, short = [], []
        for limit in key_limits:
            buckets.append(bucket := self._bucket(key_id, limit, now))
            if bucket.held < cost or not (cost or bucket.is_fresh(now)):
                short.append(bucket)
        if short:
            if blocking := [bucket for bucket in short if self._lacks(bucket, cost, now)]:
                return False, max(blocking, key=lambda bucket: bucket.window.ends_at).quota(now)
            if not self._alone:
                return None
            self._borrow(short, cost)
        if cost:
            for bucket in buckets:
                bucket.held -= cost
                bucket.spent_at = now
        return True, _tightest(buckets, now)

    def _lacks(self, bucket: Bucket, cost: int, now: float) -> bool:
        return bucket.left is not None and bucket.held + bucket.left < cost and (self._alone or bucket.is_fresh(now))

    def _borrow(self, buckets: Sequence[Bucket], cost: int) -> None:
        """Goes on from the last remainder known, and owes the store the difference."""
        if any(bucket.left is None for bucket in buckets):
            raise Unavailable("the store is down, and what remains of this key's limit is not known")
        for bucket in buckets:
            if (lacking := cost - bucket.held) > 0:
                bucket.left = (bucket.left or 0) - lacking
                bucket.held += lacking
                self._owe(bucket.window, lacking)
        self._cells[SPENT_ALONE] += cost

    async def spend(self, key_id: str, key_limits: Sequence[Limit], cost: int) -> Outcome:
        deadline = self._steady() + self._db.timeout
        while (outcome := self.try_spend(key_id, key_limits, cost, now := self._wall() * 1000)) is None:
            if self._steady() > deadline:
                raise Unavailable("the store did not answer in time")
            buckets = [self._bucket(key_id, limit, now) for limit in key_limits]
            await self._refill([bucket for bucket in buckets if bucket.held < cost or not cost], cost)
        return outcome

    async def _refill(self, buckets: Sequence[Bucket], cost: int) -> None:
        for bucket in buckets:
            bucket.costs.append(cost)
        try:
            await asyncio.gather(*(self._draws.get(bucket, join=True) for bucket in buckets))
        except Overloaded:
            raise
        except Unavailable:
            self._alone = True
        finally:
            for bucket in buckets:
                bucket.costs.remove(cost)

    async def _draw(self, buckets: list[Bucket]) -> Mapping[Bucket, None]:
        now = self._wall() * 1000
        # Just after an edit, two buckets can share a window. One statement cannot draw twice, so one asks again.
        chosen = {bucket.window: bucket for bucket in buckets}
        draws = []
        for window, bucket in chosen.items():
            needed = min(max(sum(bucket.costs) - bucket.held, 0), MAX_AMOUNT)
            smallest = max(min(filter(None, bucket.costs), default=0) - bucket.held, 0)
            if needed:
                lasted = now - bucket.heard_at
                bucket.slice = max(needed, bucket.slice * 2 if lasted < _SLICE_LASTS else bucket.slice // 2)
            draws.append(Draw(window, bucket.allowance, smallest, needed, bucket.slice if needed else 0))
        # It goes on when the requests give up: a draw that commits late would otherwise be spent and never had.
        drawing = asyncio.create_task(self._take(chosen, draws))
        self._drawing.add(drawing)
        drawing.add_done_callback(self._drawing.discard)
        if failure := await asyncio.shield(drawing):
            raise failure
        return {}

    async def _take(self, buckets: Mapping[Window, Bucket], draws: Sequence[Draw]) -> Unavailable | None:
        try:
            results = await limits.draw(self._db.draws, draws)
        except Unavailable as error:
            return error
        for window, (granted, drawn) in results.items():
            bucket = buckets[window]
            bucket.held += granted
            left = max(bucket.allowance - drawn, 0)
            # The store has not heard of what was spent alone meanwhile.
            bucket.left = min(left, bucket.left) if self._alone and bucket.left is not None else left
            bucket.heard_at = self._wall() * 1000
            if granted:
                bucket.slice = granted
                self._holding.add(bucket)
        return None

    def _owe(self, window: Window, amount: int) -> None:
        self._unsettled[window] = self._unsettled.get(window, 0) + amount

    def _give_back(self, idle_since: float) -> None:
        for bucket in [bucket for bucket in self._holding if bucket.spent_at <= idle_since and not bucket.costs]:
            self._holding.remove(bucket)
            self._owe(bucket.window, -bucket.held)
            bucket.left = (bucket.left or 0) + bucket.held
            bucket.held = 0

    def _forget_unused(self, now: float) -> None:
        """Looks at the oldest few each time, and moves those in use to the back."""
        excess = len(self._buckets) - self._max_buckets
        for name in list(islice(self._buckets, max(excess, 1000))):
            bucket = self._buckets.pop(name)
            used_at = max(bucket.spent_at, bucket.heard_at)
            if bucket.held or bucket.costs or now - used_at < (_IDLE if excess > 0 else _REMEMBERED):
                self._buckets[name] = bucket

    async def _report(self) -> None:
        await self._outbox.send()
        amounts = [(window, amount) for window, amount in self._unsettled.items() if amount]
        self._unsettled.clear()
        for start in range(0, len(amounts), 500):
            self._outbox.add(0, partial(limits.adjust, amounts=amounts[start : start + 500]))
        await self._outbox.send()

    async def settle(self) -> None:
        """Gives idle slices back, reports what was spent alone, and finds out when the store is back."""
        now = self._wall() * 1000
        self._give_back(now - _IDLE)
        self._forget_unused(now)
        if self._alone:
            await limits.draw(self._db.limits, [])
            await self._report()
            self._alone = False
        await self._report()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_SETTLE_SECONDS)
            with suppress(Unavailable):
                await self.settle()

    async def close(self) -> None:
        for drawing in self._drawing:
            drawing.cancel()
        self._give_back(math.inf)
        try:
            await self._report()
        except Unavailable as error:
            log.warning("unspent slices of limits could not be given back: %s", cause_of(error))
