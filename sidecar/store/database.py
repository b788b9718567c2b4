"""What the two drivers have in common.

SQL is written once, in PostgreSQL's dialect, plus two words that each driver expands:

- `NOW_MS` is the store's own clock, in milliseconds.
- `ROWS($1: id TEXT, n BIGINT)` is a table made of the argument, which `as_rows` builds.
"""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import Any, Protocol

from pydantic_core import to_json

from sidecar.config.settings import STORE_TIMEOUT
from sidecar.core.errors import Unavailable
from sidecar.metrics import STORE_ERRORS, STORE_LATENCY, Metrics

Row = Sequence[Any]
_ROWS = re.compile(r"ROWS\(\$(\d+):([^)]*)\)")


def as_rows(rows: Iterable[Sequence[Any]]) -> str:
    return as_json(list(rows))


def as_json(value: Any) -> str:
    return to_json(value).decode()


def expand_rows(sql: str, column: str, source: str) -> str:
    """`column` is a template of index and type; `source` is one of the argument's number."""

    def table(match: re.Match[str]) -> str:
        columns = (declared.split() for declared in match[2].split(","))
        selected = (f"{column.format(index=i, type=kind)} AS {name}" for i, (name, kind) in enumerate(columns))
        return f"(SELECT {', '.join(selected)} FROM {source.format(number=match[1])})"

    return _ROWS.sub(table, sql)


class Queries(Protocol):
    """A lane, where each statement stands alone, or a transaction."""

    async def fetch(self, sql: str, *args: Any) -> Sequence[Row]: ...


class Transaction(Queries, Protocol):
    async def run_script(self, sql: str) -> None: ...


class Driver(Protocol):
    name: str
    where: str
    errors: tuple[type[Exception], ...]  # those that mean "the store cannot answer"

    async def fetch(self, sql: str, *args: Any) -> Sequence[Row]: ...

    def transaction(self, seconds: float) -> AbstractAsyncContextManager[Transaction]:
        """`seconds` is how long the caller may take, after which the store may free its locks."""

    def snapshot(self) -> AbstractAsyncContextManager[Queries]:
        """The store as it is at one moment, to be read at leisure while others write."""

    async def watch(self, wake: Callable[[], None]) -> None:
        """Calls `wake` soon after a change, until cancelled. Only a hint: it may miss some and invent others."""

    async def close(self) -> None: ...


class Lane:
    """One kind of work, with its own time limit, concurrency and metrics."""

    def __init__(self, driver: Driver, metrics: Metrics, name: str, timeout: float, width: int | None = None) -> None:
        self._driver = driver
        self._failures: tuple[type[Exception], ...] = (TimeoutError, *driver.errors)
        self._metrics = metrics
        self._latency = STORE_LATENCY.cell(name)
        self._errors = STORE_ERRORS.cell(name)
        self._timeout = timeout
        self._turn: AbstractAsyncContextManager[Any] = asyncio.Semaphore(width) if width else nullcontext()

    @asynccontextmanager
    async def _watched(self) -> AsyncIterator[None]:
        started = time.perf_counter()
        try:
            async with asyncio.timeout(self._timeout), self._turn:
                yield
        except self._failures as error:
            self._metrics.cells[self._errors] += 1
            late = isinstance(error, TimeoutError)
            raise Unavailable("the store did not answer in time" if late else "the store cannot be used") from error
        finally:
            self._metrics.observe(self._latency, time.perf_counter() - started)

    async def fetch(self, sql: str, *args: Any) -> Sequence[Row]:
        async with self._watched():
            return await self._driver.fetch(sql, *args)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Transaction]:
        """When this raises Unavailable, the transaction may still have committed."""
        async with self._watched(), self._driver.transaction(self._timeout) as transaction:
            yield transaction

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Queries]:
        async with self._watched(), self._driver.snapshot() as snapshot:
            yield snapshot


class Database:
    def __init__(
        self, driver: Driver, metrics: Metrics, timeout: float = STORE_TIMEOUT / 1000, patience: float = 0
    ) -> None:
        """`patience` raises the time limit for management, in commands that no caller waits on."""
        self.driver = driver
        self.timeout = timeout
        patience = max(patience, timeout)
        self.lookups = Lane(driver, metrics, "lookup", timeout)
        self.sync = Lane(driver, metrics, "sync", timeout)
        self.limits = Lane(driver, metrics, "limits", timeout)
        self.draws = Lane(driver, metrics, "limits", timeout + 4.4)  # outlasts the requests that wait for it
        self.usage = Lane(driver, metrics, "usage", max(timeout, 5))
        # Narrow, so that management never takes every connection from lookups and heartbeats.
        self.reads = Lane(driver, metrics, "read", patience, width=2)
        self.writes = Lane(driver, metrics, "write", patience, width=1)
        self.slow = Lane(driver, metrics, "read", max(patience, 30), width=1)
        # For commands that read or fill the whole store in one go.
        self.whole = Lane(driver, metrics, "write", 24 * 3600, width=1)


def cause_of(error: BaseException) -> str:
    """For logs and start-up messages. Only the first line: a driver's further lines can quote a row."""
    cause = error.__cause__
    detail = str(cause).partition("\n")[0] if cause else ""
    return f"{error} ({detail})" if detail else str(error)
