"""Costs that were known only afterwards: stored before the answer, once each, in usage and against limits."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from sidecar.clock import Clock
from sidecar.core.errors import Refused, Unavailable, bad_request
from sidecar.core.limits import Bound, Costs, Limit, Window, tenant_owner
from sidecar.core.tenants import Terms
from sidecar.core.times import DAY, HOUR, MINUTE
from sidecar.metering.limiter import Limiter
from sidecar.store import charges, journal, keys, limits, tenants
from sidecar.store.batcher import Batcher
from sidecar.store.database import Database
from sidecar.store.driver import BadData, Queries, RowFault
from sidecar.store.journal import Tally
from sidecar.store.limits import Debit

_SOFT_LAG = 3000  # within this, what a process spent of a soft limit has reached the store
_ATTEMPTS = 4
_DEBITS_AT_ONCE = 1000

KnownKeys = Mapping[str, tuple[str, tuple[Limit, ...]]]


class Charge(NamedTuple):
    id: str
    tenant_id: str
    key_id: str  # or ''
    costs: Costs
    at: int | None = None


@dataclass(eq=False)
class _Call:
    charges: Sequence[Charge]
    now: int

    def fault(self, known: KnownKeys) -> Refused | None:
        for n, charge in enumerate(self.charges):
            if charge.key_id in known and known[charge.key_id][0] != charge.tenant_id:
                return bad_request(f"charges[{n}].keyId", "belongs to another tenant")
        return None


def _debits(charge: Charge, at: int, terms: Terms, known: KnownKeys, now: int) -> Iterator[Debit]:
    bounds = terms.shared
    if charge.key_id in known:
        bounds = (*(Bound(charge.key_id, own) for own in known[charge.key_id][1]), *terms.bounds_of(charge.key_id))
    # Two limits of a key that was edited by SQL may share a count.
    for bound in {(bound.owner, bound.limit.span): bound for bound in bounds}.values():
        if amount := charge.costs.get(bound.limit.meter):
            window, ends_at = bound.around(at)
            if (kept_until := bound.kept_until(window.starts_at, ends_at)) > now - MINUTE:
                patient_until = now + _SOFT_LAG if bound.limit.soft and amount < 0 else 0
                yield Debit(window, kept_until, amount, max(amount, 0), patient_until)


def _packs(fresh: Iterable[tuple[Charge, int]]) -> Iterator[journal.Pack]:
    hours: dict[int, dict[tuple[str, str], Tally]] = defaultdict(dict)
    for charge, at in fresh:
        name, tallies = (charge.tenant_id, charge.key_id), hours[at - at % HOUR]
        tally = tallies.get(name) or tallies.setdefault(name, Tally(*name))
        meters = tally.meters = tally.meters or {}
        for meter, amount in charge.costs.items():
            meters[meter] = meters.get(meter, 0) + amount
    for hour, tallies in hours.items():
        yield from journal.packs_of(hour, tallies.values())


class Charges:
    def __init__(self, db: Database, limiter: Limiter, clock: Clock) -> None:
        self._db = db
        self._limiter = limiter
        self._clock = clock
        # Calls that arrive together share a commit.
        self._calls = Batcher(self._store, db.timeout, concurrency=1, weigh=lambda call: len(call.charges) // 4 + 1)
        self._put_off = asyncio.Event()

    async def charge(self, given: Sequence[Charge]) -> list[bool]:
        """Whether each was new. If this raises Unavailable they may have been stored, and can be sent again."""
        now, refunds = self._clock.now(), Counter[tuple[str, str]]()
        for n, charge in enumerate(given):
            if charge.at is not None and not now - DAY <= charge.at <= now + MINUTE:
                raise bad_request(f"charges[{n}].at", "is in the future" if charge.at > now else "is over a day back")
            for meter, amount in charge.costs.items():
                if amount < 0:
                    owners = filter(None, (tenant_owner(charge.tenant_id), charge.key_id))
                    refunds.update({(owner, meter): -amount for owner in owners})
        if refunds:
            await self._limiter.before_refunds(refunds)
        result = await self._calls.get(_Call(given, now)) if given else []
        if isinstance(result, Refused):
            raise result
        assert result is not None
        return result

    async def _store(self, calls: list[_Call]) -> Mapping[_Call, list[bool] | Refused]:
        attempts = _ATTEMPTS
        while True:
            try:
                async with self._db.charges.transaction() as tx:
                    results, drawn = await self._write(tx, calls)
            except RowFault as error:  # another process is making the first row of one of the windows
                if isinstance(error, BadData) or not (attempts := attempts - 1):
                    raise
            else:
                self._limiter.note_charged(drawn)
                return results

    async def _write(
        self, tx: Queries, calls: list[_Call]
    ) -> tuple[dict[_Call, list[bool] | Refused], dict[Window, int]]:
        now = self._clock.now()
        known = await keys.tenants_and_limits(tx, {c.key_id for call in calls for c in call.charges if c.key_id})
        results: dict[_Call, list[bool] | Refused] = {call: fault for call in calls if (fault := call.fault(known))}
        sound = [call for call in calls if call not in results]
        new = await charges.remember(tx, {(c.tenant_id, c.id) for call in sound for c in call.charges}, now)
        fresh = []
        for call in sound:
            results[call] = were_new = []
            for charge in call.charges:
                were_new.append((charge.tenant_id, charge.id) in new)
                if were_new[-1]:
                    new.remove((charge.tenant_id, charge.id))
                    fresh.append((charge, call.now if charge.at is None else min(charge.at, call.now)))
        if not fresh:
            return results, {}
        terms = await tenants.terms_among(tx, {charge.tenant_id for charge, _ in fresh})
        await journal.append(tx, _packs(fresh))
        debits = (each for charge, at in fresh for each in _debits(charge, at, terms[charge.tenant_id], known, now))
        return results, await self._debit(tx, debits)

    async def _debit(self, tx: Queries, debits: Iterable[Debit]) -> dict[Window, int]:
        """Call it last: draws pass over the rows until the commit. A row that is busy holds no charge up."""
        merged: dict[Window, Debit] = {}
        for each in debits:
            merged[each.window] = merged[each.window].then(each) if each.window in merged else each
        drawn = await limits.debit(tx, merged.values()) if merged else {}
        if busy := [each for window, each in merged.items() if window not in drawn]:
            await charges.put_off(tx, busy, self._clock.now())
            self._put_off.set()
        return drawn

    async def _settle(self) -> bool:
        """Whether any debit that had been put off went through."""
        if not await charges.any_put_off(self._db.charges):
            return False
        async with self._db.charges.transaction() as tx:
            drawn = await self._debit(tx, await charges.take_put_off(tx, _DEBITS_AT_ONCE))
        self._limiter.note_charged(drawn)
        return bool(drawn)

    async def run(self) -> None:
        """It looks every second in any case, for the debits of a process that has died."""
        pause = 0.0
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._put_off.wait()
            await asyncio.sleep(pause := min(2 * pause or 0.02, 0.5) if self._put_off.is_set() else 0)
            self._put_off.clear()
            with suppress(Unavailable):
                if await self._settle():
                    pause = 0
                    self._put_off.set()
