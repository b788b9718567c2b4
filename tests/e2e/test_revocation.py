"""Once a change is confirmed, no process decides by the old state."""

import asyncio
import itertools
import signal
import time
from dataclasses import dataclass, field

import httpx
import psutil
import pytest

from sidecar.core.times import parse_time
from tests.support.api import Api
from tests.support.programs import Program, as_nobody, free_port, need
from tests.support.relay import Relay
from tests.support.stores import IMPATIENT
from tests.support.waiting import eventually

CHANGES = [
    (lambda api, key: api.revoke(key), "REVOKED"),
    (lambda api, key: api.edit(key, enabled=False), "DISABLED"),
    (lambda api, key: api.rotate(key), "INVALID_KEY"),
    (lambda api, key: api.edit(key, scopes=[]), "SCOPE_DENIED"),
    (lambda api, key: api.suspend(key["tenantId"]), "SUSPENDED"),
]


@dataclass
class Stage:
    """What validators send from now on, and the codes that each got for it."""

    question: dict
    codes: dict = field(default_factory=dict)
    heard: asyncio.Event = field(default_factory=asyncio.Event)


async def change_under_load(validators, rounds, writers=None):
    stage, before, after = None, [], []

    async def validate(api):
        while mine := stage:
            code = await api.code(**mine.question, scopes=["a"])
            mine.codes.setdefault(api, set()).add(code)
            if len(mine.codes) == len(validators):
                mine.heard.set()
            await asyncio.sleep(0.002)

    async with asyncio.TaskGroup() as group:
        tasks = []
        turns = zip(range(rounds), itertools.cycle(CHANGES), itertools.cycle(writers or validators))
        for number, (change, denial), writer in turns:
            key = await writer.create(tenantId=f"tenant-{number}", scopes=["a"])
            stage = Stage({"token": await writer.token(key["key"])} if number % 4 == 0 else {"key": key["key"]})
            tasks = tasks or [group.create_task(validate(api)) for api in validators]
            await stage.heard.wait()
            before.append(set.union(*stage.codes.values()))

            assert (await change(writer, key))["propagation"]["confirmed"]

            stage = Stage(stage.question)
            await stage.heard.wait()
            after.append((stage, denial))
        stage = None

    assert before == [{"VALID"}] * rounds
    assert [set.union(*stage.codes.values()) for stage, _ in after] == [{denial} for _, denial in after]


async def test_three_replicas(start_fleet, postgres_store):
    await change_under_load([replica.api for replica in start_fleet(postgres_store, 3)], rounds=120)


async def test_two_workers_on_sqlite(start_sidecar, sqlite_store):
    sidecar = start_sidecar(sqlite_store, "--workers", 2)
    workers = [psutil.Process(row["pid"]) for row in (await sidecar.api.manage("GET", "/v1/status"))["processes"]]
    by_worker = {}
    while len(by_worker) < 2:
        # One connection each, so that a client stays with its worker.
        api = Api(sidecar.url, limits=httpx.Limits(max_connections=1, keepalive_expiry=None))
        port = (await api.get("/healthz")).extensions["network_stream"].get_extra_info("client_addr")[1]
        [worker] = [w for w in workers if any(c.raddr and c.raddr.port == port for c in w.net_connections())]
        if by_worker.setdefault(worker, api) is not api:
            await api.aclose()

    await change_under_load(list(by_worker.values()), rounds=60, writers=[sidecar.api])


@pytest.fixture
def pgbouncer(postgres):
    port = free_port()
    config = postgres.home / f"pgbouncer-{port}.ini"
    config.write_text(
        f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=postgres\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
        "pool_mode = transaction\ndefault_pool_size = 5\n"
    )
    with Program([need("pgbouncer"), config], config.with_suffix(".log"), port, **as_nobody()):
        yield port


async def test_through_pgbouncer(pgbouncer, start_fleet, postgres_store):
    replicas = start_fleet(postgres_store, 3, DATABASE_URL=postgres_store.url(pgbouncer))

    await change_under_load([replica.api for replica in replicas], rounds=30)

    key = await replicas[0].api.create(limits=[{"limit": 2, "window": "total"}])
    assert [await replica.api.code(key["key"]) for replica in replicas] == ["VALID", "VALID", "RATE_LIMITED"]


async def revoke_at_once(api, key):
    """Returns `effectiveBy`, in seconds. It is unconfirmed, unless this machine took a whole lease to get here."""
    effective_by = parse_time((await api.revoke(key))["propagation"]["effectiveBy"]) / 1000
    assert effective_by <= time.time() + 3.01
    return effective_by


@pytest.fixture
def start_straggler(start_sidecar, postgres_store):
    """Gives a writer, a replica behind a relay that has a key cached, the relay, and the key."""

    async def start(max_stale):
        settings = {"cache__max_stale": max_stale, "cache__confirm_timeout": "200ms"}
        cut_off = {"DATABASE_URL": postgres_store.url(relay.port), **IMPATIENT}
        straggler = start_sidecar(postgres_store, wait=False, **settings, **cut_off)
        writer = start_sidecar(postgres_store, **settings).api
        key = await writer.create()
        assert await straggler.wait_ready().api.code(key["key"]) == "VALID"
        return writer, straggler, relay, key

    with Relay(postgres_store.server.port) as relay:
        yield start


async def test_a_revoke_is_not_confirmed_while_a_cut_off_replica_has_its_lease(start_straggler):
    writer, straggler, relay, key = await start_straggler("10m")
    relay.swallowing = True

    assert not (await writer.revoke(key))["propagation"]["confirmed"]

    assert await writer.metric("sidecar_changes_total", confirmed="false") == 1
    assert await straggler.api.code(key["key"]) == "VALID"
    relay.swallowing = False
    await eventually(lambda: writer.revoke(key), lambda answer: answer["propagation"]["confirmed"])
    assert await straggler.api.code(key["key"]) != "VALID"


async def test_a_frozen_replica_refuses_the_first_request_after_it_thaws(start_straggler):
    writer, straggler, relay, key = await start_straggler("3s")
    straggler.process.send_signal(signal.SIGSTOP)
    relay.swallowing = True  # so that nothing but its own clock can tell it

    await asyncio.sleep(await revoke_at_once(writer, key) - time.time())

    asyncio.get_running_loop().call_later(0.1, straggler.process.send_signal, signal.SIGCONT)
    assert await straggler.api.code(key["key"]) == "UNAVAILABLE"
    await eventually(lambda: writer.revoke(key), lambda answer: answer["propagation"]["confirmed"])
    relay.swallowing = False
    assert await eventually(lambda: straggler.api.code(key["key"]), lambda code: code != "UNAVAILABLE") == "REVOKED"


async def test_a_cut_off_replica_stops_by_the_time_given(start_straggler):
    writer, straggler, relay, key = await start_straggler("3s")
    relay.swallowing = True

    effective_by = await revoke_at_once(writer, key)

    while (sent_at := time.time()) and (code := await straggler.api.code(key["key"])) == "VALID":
        assert sent_at < effective_by
        await asyncio.sleep(0.002)
    assert code == "UNAVAILABLE"
