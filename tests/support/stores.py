"""An empty store of either kind, with the environment that points a sidecar at it."""

import json
import sqlite3
from contextlib import asynccontextmanager, closing

import asyncpg

PEPPER = "pepper-for-tests-0123456789abcdef0123"
INTERNAL_SECRET = "internal-for-tests-0123456789abcdef01"
ADMIN_TOKEN = "admin-for-tests-0123456789abcdef01234"
SECRETS = {"KEY_HASH_SECRET": PEPPER, "INTERNAL_API_SECRET": INTERNAL_SECRET, "SIDECAR_ADMIN_TOKEN": ADMIN_TOKEN}
# So that a busy machine causes no 503 and no unconfirmed change. A test of a time limit sets its own.
PATIENT = {"SIDECAR_STORE__TIMEOUT": "20s", "SIDECAR_CACHE__CONFIRM_TIMEOUT": "20s"}
IMPATIENT = {"store__timeout": "1600ms"}


def as_environment(settings):
    """`cache__max_stale="1s"` becomes SIDECAR_CACHE__MAX_STALE. Names in capitals stay as they are."""
    return {
        name if name.isupper() else f"SIDECAR_{name.upper()}": value if isinstance(value, str) else json.dumps(value)
        for name, value in settings.items()
    }


class SqliteStore:
    kind = "sqlite"

    def __init__(self, directory):
        self.directory = directory
        self.environment = SECRETS | PATIENT | {"SIDECAR_DATA_DIR": str(directory)}

    def _connect(self):
        return closing(sqlite3.connect(self.directory / "sidecar.db", timeout=30, isolation_level=None))

    def sql(self, statement):
        """Rows of text. Name tables as in PostgreSQL: `sidecar.keys`."""
        with self._connect() as connection:
            rows = connection.execute(statement.replace("sidecar.", "")).fetchall()
        return [tuple("" if value is None else str(value) for value in row) for row in rows]

    def dump(self):
        with self._connect() as connection:
            return "\n".join(connection.iterdump())


class PostgresStore:
    kind = "postgres"

    def __init__(self, server, options=""):
        self.server, self.database = server, server.new_database(options)
        self.environment = SECRETS | PATIENT | {"DATABASE_URL": self.url()}

    def url(self, port=None):
        return self.server.url(self.database, port)

    def sql(self, statement):
        return [tuple(line.split("\x02")) for line in self.server.psql(self.database, statement).split("\n")[:-1]]

    @asynccontextmanager
    async def holding(self, statement):
        """Runs it in a transaction that stays open, with its locks, and is then rolled back."""
        connection = await asyncpg.connect(self.url())
        try:
            await connection.execute(f"BEGIN; {statement}")
            yield
        finally:
            await connection.close()

    def set_default(self, setting):
        """For the connections made from now on. Those that are open are ended."""
        self.server.psql("postgres", f"ALTER DATABASE {self.database} {setting}")
        others = f"pg_stat_activity WHERE datname = '{self.database}'"
        self.server.psql("postgres", f"SELECT pg_terminate_backend(pid) FROM {others}")

    def connections(self):
        sql = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND datname = '%s'"
        return int(self.server.psql("postgres", sql % self.database))

    def dump(self):
        return self.server.client("pg_dump", self.database).stdout


def count(store, table):
    return int(store.sql(f"SELECT count(*) FROM sidecar.{table}")[0][0])
