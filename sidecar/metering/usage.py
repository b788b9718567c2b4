"""Counts outcomes and gathers events in memory, and writes them behind."""

import asyncio
import logging
from collections.abc import Hashable

from sidecar.clock import Clock
from sidecar.core.decision import Facts
from sidecar.core.errors import Code, Unavailable
from sidecar.core.limits import Costs
from sidecar.core.records import Event, Record
from sidecar.core.times import HOUR
from sidecar.metering.outbox import Outbox
from sidecar.metrics import USAGE_BACKLOG, USAGE_DROPPED, Metrics
from sidecar.store import events, journal, operators
from sidecar.store.database import Database, cause_of
from sidecar.store.journal import Tally

log = logging.getLogger(__name__)

_FLUSH_SECONDS = 3
_MOST_COUNTS = 500_000
_MOST_EVENTS = 50_000
_PACKS_PER_BATCH = 64


class Usage:
    def __init__(self, db: Database, clock: Clock, metrics: Metrics, keeps_addresses: bool = True) -> None:
        self._keeps_addresses = keeps_addresses
        self.operators_used: set[str] = set()
        self._outbox = Outbox(db.usage, metrics)
        self._clock = clock
        self._cells = metrics.cells
        self._hours: dict[int, dict[Hashable, Tally]] = {}
        self._tallies: dict[Hashable, Tally] = {}  # of the present hour
        self._hour_starts = self._hour_ends = 0
        self._waiting = 0
        self._events: list[Event] = []

    def _has_room(self) -> bool:
        if has_room := self._waiting < _MOST_COUNTS:
            self._waiting += 1
        else:
            self._cells[USAGE_DROPPED] += 1
        return has_room

    def _tally(self, record: Record, now: float) -> Tally:
        if not self._hour_starts <= now < self._hour_ends:
            self._hour_starts = int(now - now % HOUR)
            self._hour_ends = self._hour_starts + HOUR
            self._tallies = self._hours.setdefault(self._hour_starts, {})
        name = record.key_id or (record.tenant_id,)
        if (tally := self._tallies.get(name)) is None:
            tally = Tally(record.tenant_id or "", record.key_id or "")
            if self._has_room():
                self._tallies[name] = tally
        return tally

    def allow(self, record: Record, facts: Facts, now: float) -> None:
        """For a record that has a tenant."""
        tally = self._tallies.get(record.key_id)
        if tally is None or not self._hour_starts <= now < self._hour_ends:
            tally = self._tally(record, now)
        tally.allowed += 1
        tally.last_at = now
        tally.requests += facts.cost or 0
        if facts.address is not None and self._keeps_addresses:
            tally.address = facts.address
        if facts.costs:
            self._add(tally, facts.costs)

    def amend(self, record: Record, costs: Costs, at: float) -> None:
        self._add(self._tally(record, at), costs)

    def _add(self, tally: Tally, costs: Costs) -> None:
        meters = tally.meters = tally.meters or {}
        for meter, amount in costs.items():
            if meter in meters:
                meters[meter] += amount
            elif amount and self._has_room():
                meters[meter] = amount

    def refuse(self, record: Record, code: Code, now: float) -> None:
        tally = self._tally(record, now)
        refused = tally.refused = tally.refused or {}
        refused[code] = refused.get(code, 0) + 1

    def note(self, event: Event) -> None:
        if len(self._events) < _MOST_EVENTS:
            self._events.append(event)
        else:
            self._cells[USAGE_DROPPED] += 1

    def _pack(self) -> None:
        hours, self._hours, self._hour_ends, self._waiting = self._hours, {}, 0, 0
        self._tallies = {}
        for hour, tallies in hours.items():
            self._outbox.add(journal.append, list(journal.packs_of(hour, tallies.values())), _PACKS_PER_BATCH)
        self._outbox.add(operators.note_uses, [(name, self._clock.now()) for name in self.operators_used])
        self.operators_used.clear()
        noted, self._events = self._events, []
        self._outbox.add(events.insert, noted)

    async def flush(self) -> None:
        try:
            # What is left from a failure goes first. Until it has gone, new counts merge in memory and do not pile up.
            await self._outbox.send()
            self._pack()
            await self._outbox.send()
        finally:
            self._cells[USAGE_BACKLOG] = self._outbox.backlog + self._waiting + len(self._events)

    async def run(self) -> None:
        failing = False
        while True:
            began = self._clock.steady()
            try:
                await self.flush()
            except Unavailable as error:
                if not failing:
                    log.warning("usage and events wait for the store: %s", cause_of(error))
                failing = True
            else:
                failing = False
            await asyncio.sleep(max(began + _FLUSH_SECONDS - self._clock.steady(), 0.1))

    async def close(self) -> None:
        try:
            await self.flush()
        except Unavailable as error:
            log.warning("%d usage counts and events are lost: %s", self._cells[USAGE_BACKLOG], cause_of(error))
