"""Counts outcomes and gathers events in memory, and writes them behind."""

import asyncio
import logging
from collections import defaultdict
from functools import partial

from sidecar.clock import Clock
from sidecar.core.errors import Code, Unavailable
from sidecar.core.records import Event
from sidecar.core.times import HOUR
from sidecar.metering.outbox import Outbox
from sidecar.metrics import USAGE_BACKLOG, USAGE_DROPPED, Metrics
from sidecar.store import events, usage
from sidecar.store.database import Database, cause_of

log = logging.getLogger(__name__)

_FLUSH_SECONDS = 3
_MOST_COUNTS = 500_000
_MOST_EVENTS = 50_000

Counts = defaultdict[Code, dict[str, list[float]]]
"""By outcome and key id: how many, and when last."""


class Usage:
    def __init__(self, db: Database, clock: Clock, metrics: Metrics) -> None:
        self._outbox = Outbox(db.usage, metrics)
        self._clock = clock
        self._cells = metrics.cells
        self._hours: dict[int, Counts] = {}
        self._counts: Counts = defaultdict(dict)
        self._hour_starts = self._hour_ends = 0
        self._waiting = 0
        self._events: list[Event] = []

    def count(self, key_id: str, code: Code, now: float) -> None:
        if not self._hour_starts <= now < self._hour_ends:
            self._hour_starts = int(now - now % HOUR)
            self._hour_ends = self._hour_starts + HOUR
            self._counts = self._hours.setdefault(self._hour_starts, defaultdict(dict))
        keys = self._counts[code]
        if tally := keys.get(key_id):
            tally[0] += 1
            tally[1] = now
        elif self._waiting < _MOST_COUNTS:
            self._waiting += 1
            keys[key_id] = [1, now]
        else:
            self._cells[USAGE_DROPPED] += 1

    def note(self, event: Event) -> None:
        if len(self._events) < _MOST_EVENTS:
            self._events.append(event)
        else:
            self._cells[USAGE_DROPPED] += 1

    def _pack(self) -> None:
        hours, self._hours, self._hour_ends, self._waiting = self._hours, {}, 0, 0
        for hour, counts in hours.items():
            for code, keys in counts.items():
                self._outbox.add(partial(usage.add, hour=hour, code=code), list(keys.items()))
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
