"""What plans, meters and usage cost: in requests a second, in the database's writes, and in memory."""

import asyncio
import itertools
import json
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from statistics import median

import httpx

from bench import keys, load
from bench.keys import IN_USE
from bench.load import result_of, start_wrk
from bench.rig import Rig, client_of, megabytes, metric, send_each
from tests.support.api import INTERNAL
from tests.support.programs import Program
from tests.support.released import released_environment
from tests.support.stores import PostgresStore

PLAN = [
    {"limit": 10**7, "window": "1m", "sliding": True},
    {"limit": 10**9, "window": "month"},
    {"limit": 10**12, "window": "month", "meter": "tokens"},
]
_SETTLE_SECONDS = 4
_SLOW_KEYS, _SLOW_SECONDS = 20_000, 180


def _store(rig: Rig, size: int, keys_per_tenant: int = 10) -> PostgresStore:
    def key_of(n: int) -> keys.Key:
        return replace(keys.key_of(n), tenant_id=f"tenant-{n // keys_per_tenant}", limits=())

    store = PostgresStore(rig.postgres)
    asyncio.run(keys.insert(store, range(size), key_of))
    store.sql("VACUUM ANALYZE")
    return store


def _sell(store: PostgresStore, sidecar: Program, limits: list[dict[str, object]], tenants: range) -> None:
    with client_of(sidecar) as client:
        client.put("/v1/plans/pro", json={"limits": limits, "metadata": {"tier": "pro"}}).raise_for_status()
        numbers = f"generate_series({tenants.start}, {tenants.stop - 1}) AS n"
        store.sql(f"INSERT INTO sidecar.tenants (id, plan) SELECT 'tenant-' || n, 'pro' FROM {numbers}; ANALYZE")
        client.put("/v1/tenants/other", json={"name": "Confirms the change before it"}).raise_for_status()


def _charges(round_number: int, calls: int, tenants: range) -> Iterator[bytes]:
    chance, ids = random.Random(round_number), itertools.count()
    for _ in range(calls):
        numbers = [chance.randrange(tenants.start * 10, tenants.stop * 10) for _ in range(100)]
        charges = [
            {"id": f"{round_number}-{next(ids)}", "tenantId": keys.tenant_of(n), "keyId": keys.id_of(n)}
            | {"costs": {"tokens": chance.randrange(1, 2000)}}
            for n in numbers
        ]
        yield load.request("POST", "/v1/charges", INTERNAL, {"charges": charges})


def plans(rig: Rig) -> Iterator[str]:
    """Each round runs every case, and its ratios are to that round's keys with no plan."""
    chance, store, paying = random.Random(1), _store(rig, 30_000), range(1000, 2010)
    groups = {"plain": IN_USE, "few": range(10_000, 10_100), "many": range(10_100, 20_100), "plain few": range(100)}
    files = {name: rig.file_of(map(load.verify, chance.choices(ns, k=50_000))) for name, ns in groups.items()}
    older = PostgresStore(rig.postgres)
    older.environment = released_environment(older.environment, rig.directory)
    with rig.sidecar_on(store) as sidecar, rig.sidecar_on(older) as released:
        for table in ("keys", "secrets"):
            rows = store.server.client("pg_dump", store.database, "--data-only", "--table", f"sidecar.{table}").stdout
            (rig.directory / "rows.sql").write_text(rows)
            older.server.client("psql", older.database, "--file", rig.directory / "rows.sql")
        _sell(store, sidecar, PLAN, paying)
        send_each(released, map(load.verify, IN_USE))
        send_each(sidecar, map(load.verify, range(20_100)))

        def rate(server: Program, name: str) -> float:
            time.sleep(_SETTLE_SECONDS)
            result_of(start_wrk(server.port, files[name], 2))  # slices grow with demand
            return result_of(start_wrk(server.port, files[name], rig.seconds)).per_second

        def charged(number: int) -> float:
            calls = rig.file_of(_charges(number, 600 * rig.seconds, paying))
            result = result_of(start_wrk(sidecar.port, calls, rig.seconds, 8))
            assert result.answers < 600 * rig.seconds, "some charges were duplicates"
            with client_of(sidecar) as client:
                client.get("/v1/usage", params={"limit": 1}).raise_for_status()  # so that the next case folds none
            return result.per_second * 100

        rounds = []
        for number in range(rig.rounds):
            theirs, plain, many = rate(released, "plain"), rate(sidecar, "plain"), rate(sidecar, "many")
            plain_few, few = rate(sidecar, "plain few"), rate(sidecar, "few")
            rounds.append((plain / theirs, few / plain_few, many / plain, charged(number) / plain, plain))
    cases = (
        "No plan or limit | Version 0.1.0",
        "A plan with a sliding rate limit and two quotas, 10 tenants | No plan",
        "The same, 1,000 tenants | No plan",
        "Charges, 100 to a call, over those 1,000 tenants | Cached validations",
    )
    *ratios, plain = (median(column) for column in zip(*rounds, strict=True))
    yield "| Case | Beside | Ratio |\n|---|---|---|"
    yield from (f"| {case} | {ratio:.2f} |" for case, ratio in zip(cases, ratios, strict=True))
    yield f"\nWith no plan: {plain:,.0f} requests a second."


def _written(store: PostgresStore) -> tuple[int, int]:
    """Rows inserted, updated and deleted, those that hold long values included, and bytes of WAL."""
    changed = "n_tup_ins + n_tup_upd + n_tup_del"
    sql = (
        f"SELECT sum({changed}), pg_current_wal_lsn() - '0/0' FROM pg_stat_all_tables WHERE schemaname <> 'pg_catalog'"
    )
    [(rows, wal)] = store.sql(sql)
    return int(rows), int(wal)


async def _every_three_seconds(replicas: list[Program], seconds: int) -> tuple[int, float]:
    """Gives the number of requests, and how long the counts of one more key took to show, at the most."""
    questions = [json.loads(load.verify(n).partition(b"\r\n\r\n")[2]) for n in range(_SLOW_KEYS + 1)]
    batches = [json.dumps({"requests": questions[at : at + 100]}) for at in range(0, _SLOW_KEYS, 100)]
    began, sent, slowest = time.monotonic(), 0, 0.0

    async def serve(client: httpx.AsyncClient) -> None:
        nonlocal sent
        for n, batch in enumerate(itertools.cycle(batches)):
            await asyncio.sleep(began + n * 3 / len(batches) - time.monotonic())
            if time.monotonic() > began + seconds:
                return
            assert (await client.post("/v1/verify/batch", content=batch)).json()["valid"]
            sent += 100

    async def watch(client: httpx.AsyncClient, reader: httpx.AsyncClient) -> None:
        nonlocal slowest
        path = f"/v1/keys/{keys.id_of(_SLOW_KEYS)}"
        while time.monotonic() < began + seconds - 10:
            before = (await reader.get(path)).json()["requestCount"]
            await client.post("/v1/verify", json=questions[-1])
            asked_at = time.monotonic()
            while (await reader.get(path)).json()["requestCount"] == before:
                await asyncio.sleep(0.1)
            slowest = max(slowest, time.monotonic() - asked_at)

    headers = INTERNAL | dict(client_of(replicas[0]).headers)
    first, second = (httpx.AsyncClient(base_url=each.url, headers=headers, trust_env=False) for each in replicas)
    async with first, second:
        await asyncio.gather(serve(first), serve(second), watch(first, second))
    return sent, slowest


def writes(rig: Rig) -> Iterator[str]:
    yield "| 20,000 keys in 2,000 tenants | Requests/s | Rows a request | WAL bytes a request | Usage shows within, s |"
    yield "|---" * 5 + "|"
    for name, limits in (
        ("No limits", []),
        ("Each tenant with a monthly quota", [{"limit": 10**7, "window": "month"}]),
    ):
        store = _store(rig, _SLOW_KEYS + 1)
        with rig.sidecar_on(store) as first, rig.sidecar_on(store, on_load_core=True) as second:
            if limits:
                _sell(store, first, limits, range(_SLOW_KEYS // 10))
            asyncio.run(_every_three_seconds([first, second], 20))
            before = _written(store)
            sent, slowest = asyncio.run(_every_three_seconds([first, second], _SLOW_SECONDS))
        rows, wal = ((after - start) / sent for start, after in zip(before, _written(store), strict=True))
        yield f"| {name} | {sent / _SLOW_SECONDS:,.0f} | {rows:.2f} | {wal:.0f} | {slowest:.1f} |"


def plan_edit(rig: Rig) -> Iterator[str]:
    store = _store(rig, 100_000, keys_per_tenant=1)
    with ExitStack() as stack:
        replicas = [stack.enter_context(rig.sidecar_on(store)) for _ in range(2)]
        _sell(store, replicas[0], PLAN[1:2], range(100_000))
        for replica in replicas:
            send_each(replica, map(_look, range(0, 100_000, 100)))
        misses = sum(metric(replica, "cache_misses_total") for replica in replicas)
        busy = rig.file_of(map(load.verify, range(1000)))
        client, times = stack.enter_context(client_of(replicas[0])), []
        wrk = start_wrk(replicas[1].port, busy, 12, 4)
        for number in range(20):
            time.sleep(0.5)
            began = time.perf_counter()
            edited = client.put("/v1/plans/pro", json={"limits": [PLAN[1] | {"limit": 10**8 + number}]}).json()
            times.append((time.perf_counter() - began) * 1000)
            assert edited["propagation"]["confirmed"]
        result_of(wrk)
        for replica in replicas:
            send_each(replica, map(_look, range(0, 100_000, 100)))
        misses = sum(metric(replica, "cache_misses_total") for replica in replicas) - misses
    yield f"- Confirmed in a median of {median(times):.0f} ms, and {max(times):.0f} ms at most, over 20 edits"
    yield f"- Cache misses, when all 100,000 keys were used again on both replicas: {misses:.0f}"


def _look(first: int) -> bytes:
    questions = [{"key": keys.secret_of(n), "ip": keys.address_of(n)} for n in range(first, first + 100)]
    return load.request("POST", "/v1/verify/batch", INTERNAL, {"requests": questions})


def plan_memory(rig: Rig) -> Iterator[str]:
    store = _store(rig, 100_000)
    with rig.sidecar_on(store) as sidecar:
        _sell(store, sidecar, PLAN, range(10_000))
        at_start, requests = megabytes(sidecar), rig.file_of(map(load.verify, range(100_000)))
        while metric(sidecar, "cache_size") < 100_000:
            result_of(start_wrk(sidecar.port, requests, 30))
        yield f"- 100,000 keys, ten to a tenant, on that plan: {(megabytes(sidecar) - at_start) / 100:.2f} KB a key"
