"""Events for limits that are 80% or wholly used, each once for the whole fleet."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

from cachetools import LRUCache

from sidecar.clock import Clock
from sidecar.core.errors import Unavailable
from sidecar.core.ids import new_id
from sidecar.core.limits import Bound, Window, parts_of
from sidecar.core.records import Event, EventType
from sidecar.core.times import DAY, HOUR, format_time
from sidecar.metering.balances import Balance, Balances
from sidecar.metering.limiter import Limiter
from sidecar.store import events, keys, tenants
from sidecar.store.database import Database

_PERCENTS = (80, 100)
_WATCHED = 20_000  # after a window's last use here, by when every slice of it is settled
_AT_ONCE = 200


def _name(window: Window, size: int, percent: int) -> str:
    """With the size, so that a limit that was raised or topped up can be reached again."""
    return f"limit {window.owner} {window.span} {window.starts_at} {size} {percent}"


class LimitNotices:
    def __init__(self, db: Database, limiter: Limiter, clock: Clock) -> None:
        self._db = db
        self._limiter = limiter
        self._balances = Balances(db, limiter, clock)
        self._clock = clock
        self._watched: dict[tuple[Bound, int], int] = {}  # by limit and its window's start, until when
        self._sent: LRUCache[str, bool] = LRUCache(50_000)

    def watch(self, bound: Bound, at: int, drawn: int | None) -> None:
        """`drawn` is the most that may be spent of the window that holds `at`, if that is known."""
        if drawn is None or drawn * 100 >= bound.limit.limit * _PERCENTS[0]:
            window, ends_at = bound.around(at)
            if ends_at - window.starts_at >= HOUR:
                self._watched[bound, window.starts_at] = self._clock.now() + _WATCHED

    async def _watch_those_in_use(self) -> None:
        for number, bucket in enumerate(self._limiter.in_use()):
            is_near = bucket.soft or (bucket.left + min(bucket.held, 0)) * 100 <= bucket.size * (100 - _PERCENTS[0])
            if is_near and (bucket.soft or _name(bucket.window, bucket.size, 100) not in self._sent):
                self.watch(bucket.bound, bucket.window.starts_at, None)
            if number % 5000 == 4999:
                await asyncio.sleep(0)

    def _due(self, balance: Balance, window: Window) -> Iterator[tuple[str, int]]:
        size = balance.bound.limit.limit + balance.credits
        for percent in _PERCENTS if size else ():
            if balance.used * 100 >= size * percent and (name := _name(window, size, percent)) not in self._sent:
                yield name, percent

    async def _subjects(self, bounds: list[Bound]) -> dict[Bound, tuple[str, str | None, str | None]]:
        """The tenant, user and key of each. A limit that has been changed since it was used is left out."""
        parts = {bound: parts_of(bound.owner) for bound in bounds}
        known = await keys.tenants_and_limits(self._db.notices, {key_id for *_, key_id in parts.values() if key_id})
        owners = {b: (known[k][0] if k in known else t, u, k) for b, (t, u, k) in parts.items()}
        terms = await tenants.terms_among(
            self._db.notices, {tenant_id for tenant_id, *_ in owners.values() if tenant_id}
        )
        return {
            bound: (tenant_id, user_id, key_id)
            for bound, (tenant_id, user_id, key_id) in owners.items()
            if tenant_id
            and (bound in terms[tenant_id].bounds_of(bound.owner) or (key_id and bound.limit in known[key_id][1]))
        }

    def _event(self, balance: Balance, percent: int, subject: tuple[str, str | None, str | None]) -> Event:
        bound, now, (tenant_id, user_id, key_id) = balance.bound, self._clock.now(), subject
        details = {"percent": percent, "owner": bound.whose, "meter": bound.limit.meter, **bound.limit.as_json()}
        standing = {"credits": balance.credits, "used": balance.used}
        details |= standing | {"resetsAt": balance.resets_at and format_time(balance.resets_at)}
        event_id = new_id(events.ID_PREFIX, now)
        return Event(
            id=event_id,
            at=now,
            event=EventType.LIMIT_REACHED,
            tenant_id=tenant_id,
            user_id=user_id,
            key_id=key_id,
            details=details,
        )

    async def _look_at(self, wanted: list[tuple[Bound, int]]) -> None:
        due = []
        for (bound, at), balance in zip(wanted, await self._balances.in_windows(wanted, self._db.notices), strict=True):
            window, ends_at = bound.around(at)
            due += [(name, balance, percent, ends_at + 2 * DAY) for name, percent in self._due(balance, window)]
        if due:
            subjects = await self._subjects([balance.bound for _, balance, *_ in due])
            new = {
                n: (self._event(b, percent, subjects[b.bound]), end)
                for n, b, percent, end in due
                if b.bound in subjects
            }
            async with self._db.notices.transaction() as tx:
                await events.insert_once(tx, new)
            self._sent.update(dict.fromkeys(new, True))

    async def look(self) -> None:
        await self._watch_those_in_use()
        now, watched = self._clock.now(), list(self._watched)
        with suppress(Unavailable):
            for at in range(0, len(watched), _AT_ONCE):
                await self._look_at(watched[at : at + _AT_ONCE])
            self._watched = {each: until for each, until in self._watched.items() if until > now}

    async def close(self) -> None:
        """What is watched is known only here."""
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                await self.look()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(1)
            await self.look()
