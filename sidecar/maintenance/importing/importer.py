"""An import from start to end: read and check everything, write it unseen, then publish it in one short step."""

import asyncio
import io
import os
from collections import Counter
from contextlib import AsyncExitStack, closing, suppress
from itertools import islice
from pathlib import Path

from sidecar.cache.changes import EVERYTHING
from sidecar.core.errors import SetupError, Unavailable
from sidecar.core.pepper import SLOW_SCHEMES, Scheme
from sidecar.core.principals import OPERATOR
from sidecar.core.records import EventType
from sidecar.maintenance.importing import clashes
from sidecar.maintenance.importing.options import Options
from sidecar.maintenance.importing.reader import read_entries
from sidecar.maintenance.importing.report import Caution, Report
from sidecar.maintenance.importing.spool import Spool
from sidecar.maintenance.long_work import LongWork, Progress, alone
from sidecar.management import audit
from sidecar.management.opening import OpenStore
from sidecar.store import fleet, secrets, staging, tables, usage
from sidecar.store.driver import Queries

_CHUNK = 1000
_MANY = 100_000


def open_export(path: Path) -> io.BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from None


class _Import:
    def __init__(self, store: OpenStore, spool: Spool, work: LongWork | None, progress: Progress, now: int) -> None:
        """A dry run has no `work`."""
        self.report = Report()
        self._store = store
        self._spool = spool
        self._work = work
        self._progress = progress
        self._now = now
        self._written = Counter[str]()
        self._foreign: set[tuple[Scheme, int]] = set()

    async def _advance(self, doing: str, done: int, total: int | None) -> None:
        self._progress(doing, done, total)
        await asyncio.sleep(0)  # lets an interrupt in
        if self._work:
            await self._work.stay_alive()

    async def read(self, file: io.BufferedReader, options: Options) -> None:
        size = os.fstat(file.fileno()).st_size if file.seekable() else None
        entries = read_entries(file, options, self._now, self.report)
        while self._spool.add(islice(entries, _CHUNK)):
            await self._advance("Reading", file.tell() if size else self.report.rows, size)

    async def check(self) -> None:
        db, spool, report = self._store.db, self._spool, self.report
        await self._advance("Checking", 0, report.rows)
        clashes.check_among_themselves(spool, report, any(scheme in SLOW_SCHEMES for scheme, *_ in spool.tally))
        if await staging.has_secrets(db.reads):
            peppers = await secrets.peppers_in_use(db.reads, self._store.peppers)
            last = 0
            while rows := spool.after(last, _CHUNK):
                spool.drop(await clashes.known_to_store(db.reads, rows, peppers, report))
                last = rows[-1].number
                await self._advance("Checking", last, report.rows)
        for (scheme, prefix_length, status), count in spool.tally.items():
            report.schemes[scheme] += count
            report.statuses[status] += count
            if scheme != Scheme.SHA256:
                self._foreign.add((Scheme(scheme), prefix_length))
        if report.schemes[Scheme.HMAC_SHA256] and len(list(self._store.peppers)) > 1:
            report.cautions[Caution.EITHER_SECRET] = report.schemes[Scheme.HMAC_SHA256]
        report.problems.sort(key=lambda problem: (problem.line or 0, problem.record or 0))

    async def _insert(self, tx: Queries, work: LongWork, part: str, arrays: list[str]) -> None:
        for rows in arrays:
            if part == "key":
                await staging.insert_keys(tx, rows, work.id, self._now)
            else:
                await (secrets.insert_rows if part == "secret" else usage.add_totals)(tx, rows)

    def _wrote(self, part: str, count: int) -> None:
        self._written[part] += count
        self._progress(f"Writing {part} rows", self._written[part], self.report.schemes.total())

    async def _stage_at_once(self, work: LongWork) -> bool:
        """SQLite builds an index far quicker than it keeps one up, if nobody needs the store meanwhile."""
        async with self._store.db.whole.transaction() as tx:
            await work.touch(tx)
            if await fleet.live_processes(tx) or await staging.has_secrets(tx):
                return False
            await staging.begin(tx, work.id)
            indexes = await staging.drop_sqlite_indexes(tx)
            for part, count, arrays in self._spool.batches(lambda: _MANY, by_id=True):
                await self._insert(tx, work, part, arrays)
                self._wrote(part, count)
            for done, index in enumerate(indexes):
                self._progress("Indexing", done, len(indexes))
                await tx.fetch(index)
            await work.touch(tx)
        return True

    async def stage(self, work: LongWork) -> None:
        db = self._store.db
        if db.driver.name == "sqlite" and self.report.schemes.total() >= _MANY and await self._stage_at_once(work):
            return
        async with work.step() as tx:
            await staging.begin(tx, work.id)
        measured = Counter[str]()
        for part, count, arrays in self._spool.batches(lambda: work.batch_size):
            async with work.step(count) as tx:
                await self._insert(tx, work, part, arrays)
            self._wrote(part, count)
            if self._written[part] >= max(10 * measured[part], _CHUNK):
                await tables.refresh_statistics(db.writes, db.driver.name)
                measured[part] = self._written[part]

    async def publish(self, work: LongWork) -> None:
        store, report = self._store, self.report
        async with store.changes.writing(EVERYTHING) as write:
            await work.touch(write.tx)
            await staging.add_schemes(write.tx, sorted(self._foreign))
            await staging.end(write.tx, work.id)
            details = {"imported": report.schemes.total(), "alreadyPresent": report.present, "schemes": report.schemes}
            await audit.record(write.tx, EventType.IMPORTED, OPERATOR, store.clock.now(), details)
        # A replica may have any of these keys cached as unknown.
        report.propagation = await store.changes.confirm(write)


async def import_file(
    store: OpenStore, file: io.BufferedReader, options: Options, dry_run: bool, progress: Progress
) -> Report:
    """If the report has problems, nothing was written."""
    async with AsyncExitStack() as stack:
        work = None if dry_run else await stack.enter_async_context(alone(store, "import", progress))
        now = store.clock.now()
        in_use = await secrets.peppers_in_use(store.db.reads, store.peppers)
        foreign = await secrets.foreign_schemes(store.db.reads)
        spool = stack.enter_context(closing(Spool(in_use, store.peppers, foreign, now)))
        job = _Import(store, spool, work, progress, now)
        await job.read(file, options)
        await job.check()
        if work and job.report.schemes and not job.report.problem_count:
            try:
                await job.stage(work)
                await job.publish(work)
            except Exception:
                with suppress(Unavailable, SetupError):  # what is left stays unseen, and the next import clears it
                    await work.discard_staged(progress)
                raise
        return job.report
