"""Calls by key and outcome. Nothing here touches a key's own row, so nothing here can undo a revoke."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

from sidecar.core.errors import Code
from sidecar.store import journal
from sidecar.store.driver import Queries, Row, as_json, as_rows

_SHARDS_AT_ONCE = 16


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


async def add_hours(tx: Queries, calls: Mapping[tuple[str, int, str], int]) -> None:
    """By key id, hour and code. Rows go in key order, and before the totals, so that replicas cannot deadlock."""
    await tx.fetch(
        """INSERT INTO sidecar.usage_hours AS u
           SELECT * FROM ROWS($1: key_id TEXT, hour BIGINT, code TEXT, requests BIGINT) AS r WHERE true ORDER BY 1, 2, 3
           ON CONFLICT (key_id, hour, code) DO UPDATE SET requests = u.requests + excluded.requests""",
        as_rows((*place, count) for place, count in calls.items()),
    )


async def add_totals(tx: Queries, rows: str, of_stored_keys: bool = False) -> None:
    """`rows` holds key id, count and last use, from `as_rows`."""
    stored = "(SELECT true FROM sidecar.keys k WHERE k.id = r.key_id)" if of_stored_keys else "true"
    await tx.fetch(
        f"""INSERT INTO sidecar.usage_totals AS u
            SELECT * FROM ROWS($1: key_id TEXT, requests BIGINT, last_at BIGINT) AS r WHERE {stored} ORDER BY 1
            ON CONFLICT (key_id) DO UPDATE SET request_count = u.request_count + excluded.request_count,
                last_used_at = GREATEST(COALESCE(u.last_used_at, 0), excluded.last_used_at)""",
        rows,
    )


def _unfolded(rows: Sequence[Row], keys: Collection[tuple[str, str]]) -> Iterator[tuple[int, journal.Packed]]:
    """From rows that end with the hour and counts of the journal, or with nulls."""
    tenants, ids = map(set, zip(*keys, strict=True))
    for *_, hour, counts in rows:
        if counts is not None and (len(ids) > 4 or any(as_json(key_id) in counts for key_id in ids)):
            for tenant_id, tallies in journal.unpack(counts).items():
                if tenant_id in tenants:
                    yield from ((hour, tally) for tally in tallies if tally[0] in ids)


# Totals and journal are read in one statement, or a fold between the two would have counts missed or seen twice.
async def totals(queries: Queries, keys: Collection[tuple[str, str]]) -> dict[str, tuple[int, int | None]]:
    """The allowed calls and the last use of keys, which are given by tenant and id."""
    found: dict[str, tuple[int, int | None]] = {key_id: (0, None) for _, key_id in keys}
    shards = sorted({journal.shard_of(tenant_id) for tenant_id, _ in keys})
    for at in range(0, len(shards), _SHARDS_AT_ONCE):
        some = [key for key in keys if journal.shard_of(key[0]) in shards[at : at + _SHARDS_AT_ONCE]]
        unfolded, args = journal.holding(some, 2)
        rows = await queries.fetch(
            f"""SELECT key_id, request_count, last_used_at, NULL, NULL FROM sidecar.usage_totals WHERE key_id = ANY($1)
                UNION ALL SELECT NULL, NULL, NULL, hour, counts FROM {unfolded}""",
            *([key_id for _, key_id in some], *args),
        )
        found.update((row[0], (row[1], row[2])) for row in rows if row[0] is not None)
        for hour, (key_id, allowed, last, *_) in _unfolded(rows, some):
            if allowed:
                count, last_at = found[key_id]
                found[key_id] = count + allowed, max(last_at or 0, hour + last)
    return found


async def by_hour(queries: Queries, tenant_id: str, key_id: str, since: int) -> dict[int, dict[str, int]]:
    unfolded, args = journal.holding([(tenant_id, key_id)], 3)
    rows = await queries.fetch(
        f"""SELECT code, requests, hour, NULL FROM sidecar.usage_hours WHERE key_id = $1 AND hour >= $2
            UNION ALL SELECT NULL, NULL, hour, counts FROM {unfolded} AND hour >= $2""",
        *(key_id, since, *args),
    )
    hours: dict[int, Counter[str]] = defaultdict(Counter)
    for code, requests, hour, _ in rows:
        if code is not None:
            hours[hour][code] += requests
    for hour, (_, allowed, _, _, _, refused) in _unfolded(rows, [(tenant_id, key_id)]):
        hours[hour].update({Code.VALID.value: allowed} | (refused if isinstance(refused, dict) else {}))
    return {hour: dict(sorted((+counts).items())) for hour, counts in sorted(hours.items()) if +counts}


async def forget(tx: Queries, key_id: str) -> None:
    """Hourly counts are left to retention: there can be many, and nothing reads them once the key is gone."""
    for table in ("usage_totals", "limit_windows"):
        await tx.fetch(f"DELETE FROM sidecar.{table} WHERE key_id = $1", key_id)
