"""The PostgreSQL driver, on asyncpg."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import lru_cache
from typing import Any, cast

import asyncpg

from sidecar.config.database_url import DatabaseUrl
from sidecar.store.database import Queries, Row, Transaction, expand_rows

_NOW = "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)"
_CONNECT_SECONDS = 5
_POOLED_POLL_SECONDS = 0.1
_LISTENER_CHECK_SECONDS = 5


@lru_cache(maxsize=512)
def translate(sql: str) -> str:
    sql = expand_rows(sql, "CAST(v ->> {index} AS {type})", "jsonb_array_elements(CAST(${number} AS jsonb)) AS v")
    return sql.replace("NOW_MS", _NOW)


async def _keep_as_is(connection: Any) -> None:
    """The pool's reset. No session state is ever set, and the default reset costs 40% of a lookup."""


class _Connection:
    def __init__(self, connection: Any) -> None:
        self.raw = connection

    async def fetch(self, sql: str, *args: Any) -> Sequence[Row]:
        return cast(Sequence[Row], await self.raw.fetch(translate(sql), *args))

    async def run_script(self, sql: str) -> None:
        # Byte order, as in SQLite: cursors then mean the same in both, and indexes compare faster.
        await self.raw.execute(re.sub(r"\bTEXT\b", 'TEXT COLLATE "C"', translate(sql)))


class PostgresDriver:
    name = "postgres"
    errors: tuple[type[Exception], ...] = (
        asyncpg.PostgresError,
        asyncpg.InterfaceError,
        asyncpg.InternalClientError,
        OSError,
    )

    def __init__(self, url: DatabaseUrl, pool_size: int) -> None:
        self.where = url.where
        self._pool_size = pool_size
        self._pooled = url.pooled
        self._pool: Any = None
        self._options: dict[str, Any] = url.connect_arguments() | {"timeout": _CONNECT_SECONDS}

    async def _plain_connection(self) -> Any:
        return await asyncpg.connect(statement_cache_size=0, **self._options)

    async def connect(self) -> None:
        probe = await self._plain_connection()
        try:
            # A pooler makes up the process id that it announces.
            backend = await probe.fetchval("SELECT pg_backend_pid()", timeout=_CONNECT_SECONDS)
            self._pooled |= backend != probe.get_server_pid()
        finally:
            probe.terminate()
        self._pool = await asyncpg.create_pool(
            min_size=0,  # with a floor, the pool logs a traceback for every attempt to reconnect
            max_size=self._pool_size,
            reset=_keep_as_is,
            # Behind a pooler, the next statement may reach a server that has not seen the prepared one.
            statement_cache_size=0 if self._pooled else 200,
            **self._options,
        )

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[_Connection]:
        raw = await self._pool.acquire()
        try:
            yield _Connection(raw)
        except BaseException as error:
            if isinstance(error, (asyncio.CancelledError, *self.errors)):
                # Releasing would wait for the server to acknowledge a cancel, which a hung server never does.
                with suppress(asyncpg.InterfaceError):
                    raw.terminate()
            raise
        finally:
            await self._pool.release(raw)

    async def fetch(self, sql: str, *args: Any) -> Sequence[Row]:
        async with self.connection() as connection:
            return await connection.fetch(sql, *args)

    @asynccontextmanager
    async def transaction(self, seconds: float) -> AsyncIterator[Transaction]:
        async with self.connection() as connection:
            # A process frozen in mid-transaction must not hold the revision counter for ever.
            await connection.raw.execute(
                "BEGIN ISOLATION LEVEL READ COMMITTED;"
                f"SET LOCAL idle_in_transaction_session_timeout = {int(seconds * 1000)};"
                f"SET LOCAL statement_timeout = {int(seconds * 1000)}"
            )
            try:
                yield connection
            except self.errors:
                raise  # the connection is closed, which rolls back
            except Exception:
                await connection.raw.execute("ROLLBACK")
                raise
            await connection.raw.execute("COMMIT")

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Queries]:
        async with self.connection() as connection:
            await connection.raw.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            try:
                yield connection
            finally:
                connection.raw.terminate()  # there is nothing to commit, and this cannot hang

    async def watch(self, wake: Callable[[], None]) -> None:
        while True:
            if self._pooled:  # LISTEN would succeed, and hear nothing
                wake()
            else:
                with suppress(*self.errors):
                    await self._listen(wake)
            await asyncio.sleep(_POOLED_POLL_SECONDS if self._pooled else 0.5)

    async def _listen(self, wake: Callable[[], None]) -> None:
        connection = await self._plain_connection()
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                await connection.add_listener("sidecar_changes", lambda *_: wake())
            wake()
            while True:
                # Only a query finds out that the connection has gone silent.
                await asyncio.sleep(_LISTENER_CHECK_SECONDS)
                await connection.execute("SELECT 1", timeout=_CONNECT_SECONDS)
        finally:
            connection.terminate()

    async def close(self) -> None:
        if self._pool is not None:
            self._pool.terminate()
