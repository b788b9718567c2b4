"""Usage counts. Nothing here touches a key's own row, so nothing here can undo a revoke."""

from collections.abc import Iterable, Sequence

from sidecar.core.errors import Code
from sidecar.store.driver import Queries, as_rows

_TALLIES = "ROWS($1: key_id TEXT, requests BIGINT, last_at BIGINT) AS r WHERE true ORDER BY 1"


async def is_new_batch(tx: Queries, writer: str, batch: int) -> bool:
    """False for a batch that has been applied already, as one that timed out may have been."""
    rows = await tx.fetch(
        """INSERT INTO sidecar.receipts AS r VALUES ($1, $2, NOW_MS)
           ON CONFLICT (writer) DO UPDATE SET batch = excluded.batch, at = excluded.at WHERE r.batch < excluded.batch
           RETURNING 1""",
        writer,
        batch,
    )
    return bool(rows)


async def add(tx: Queries, tallies: Iterable[tuple[str, Sequence[float]]], hour: int, code: str) -> None:
    """Each tally is a key id with its count and last use. Rows go in key order, so that replicas cannot deadlock."""
    rows = as_rows((key_id, requests, int(last_at)) for key_id, (requests, last_at) in tallies)
    await tx.fetch(
        f"""INSERT INTO sidecar.usage_hours AS u SELECT key_id, $2, $3, requests FROM {_TALLIES}
            ON CONFLICT (key_id, hour, code) DO UPDATE SET requests = u.requests + excluded.requests""",
        *(rows, hour, code),
    )
    if code == Code.VALID:
        await add_totals(tx, rows)


async def add_totals(tx: Queries, rows: str) -> None:
    """`rows` holds key id, count and last use, from `as_rows`."""
    await tx.fetch(
        f"""INSERT INTO sidecar.usage_totals AS u SELECT * FROM {_TALLIES}
            ON CONFLICT (key_id) DO UPDATE SET request_count = u.request_count + excluded.request_count,
                last_used_at = GREATEST(COALESCE(u.last_used_at, 0), excluded.last_used_at)""",
        rows,
    )


async def by_hour(queries: Queries, key_id: str, since: int) -> dict[int, dict[str, int]]:
    sql = "SELECT hour, code, requests FROM sidecar.usage_hours WHERE key_id = $1 AND hour >= $2 ORDER BY hour, code"
    hours: dict[int, dict[str, int]] = {}
    for hour, code, requests in await queries.fetch(sql, key_id, since):
        hours.setdefault(hour, {})[code] = requests
    return hours


async def forget(tx: Queries, key_id: str) -> None:
    """Hourly counts are left to retention: there can be many, and nothing reads them once the key is gone."""
    for table in ("usage_totals", "limit_windows"):
        await tx.fetch(f"DELETE FROM sidecar.{table} WHERE key_id = $1", key_id)
