"""The store stops or hangs, or the sidecar is killed, and nothing is lost."""

import asyncio
import random
import signal
import time
from contextlib import suppress

import httpx
import pytest

from tests.support.api import api_key
from tests.support.postgres import Postgres
from tests.support.relay import Relay
from tests.support.stores import IMPATIENT, PostgresStore
from tests.support.waiting import eventually

MAX_STALE = 2


@pytest.fixture(params=["stopped", "hanging"])
def outage(request, postgres):
    """A store's environment, and functions that take it away and bring it back."""
    if request.param == "stopped":
        with Postgres() as own:
            yield PostgresStore(own).environment, own.stop, own.start
    else:
        with Relay(postgres.port) as relay:
            store = PostgresStore(postgres)
            environment = store.environment | {"DATABASE_URL": store.url(relay.port)}
            yield environment, lambda: setattr(relay, "swallowing", True), lambda: setattr(relay, "swallowing", False)


async def test_an_outage(outage, start_sidecar):
    environment, take_away, bring_back = outage
    api = start_sidecar(environment, cache__max_stale="10m", **IMPATIENT).api
    cached, uncached = await api.create(), await api.create()
    limited = await api.create(limits=[{"limit": 4, "window": "total"}])
    assert [await api.code(key["key"]) for key in (cached, limited)] == ["VALID", "VALID"]

    take_away()

    assert await api.code(cached["key"]) == "VALID"
    assert (await api.get("/readyz")).status_code == 200
    refused = asyncio.gather(
        api.verify(uncached["key"]),
        api.validate("co_sk_nobody-minted-this"),
        api.get("/v1/check", headers=api_key(uncached["key"])),
        api.post("/v1/token", headers=api_key(uncached["key"])),
    )
    # Until its heartbeat has shown that the store is gone, a process does not go on alone.
    assert await eventually(lambda: api.code(limited["key"]), lambda code: code != "UNAVAILABLE") == "VALID"
    assert [await api.code(limited["key"]) for _ in range(3)] == ["VALID"] * 2 + ["RATE_LIMITED"]
    assert {answer.status_code for answer in await refused} == {503}
    assert await api.metric("sidecar_limit_spent_alone_total") == 3

    bring_back()

    assert await eventually(lambda: api.code(uncached["key"]), lambda code: code != "UNAVAILABLE") == "VALID"
    await eventually(lambda: api.metric("sidecar_usage_backlog"), lambda backlog: backlog == 0, seconds=60)
    await eventually(lambda: api.get("/readyz"), lambda answer: answer.status_code == 200)

    async def counts():
        with suppress(AssertionError):  # a connection that the outage left dead may yet be tried
            usages = [await api.manage("GET", f"/v1/keys/{key['id']}/usage") for key in (cached, limited)]
            return [usage["requestCount"] for usage in usages], usages[1]["limits"][0]["remaining"]

    await eventually(counts, lambda found: found == ([2, 4], 0))


async def test_no_key_is_accepted_once_the_store_has_been_gone_for_max_stale(outage, start_sidecar):
    environment, take_away, bring_back = outage
    api = start_sidecar(environment, cache__max_stale=MAX_STALE, **IMPATIENT).api
    key = await api.create()
    assert await api.code(key["key"]) == "VALID"

    take_away()
    lost_at = time.monotonic()

    while (sent_at := time.monotonic()) and (code := await api.code(key["key"])) == "VALID":
        assert sent_at < lost_at + MAX_STALE
        await asyncio.sleep(0.05)
    assert code == "UNAVAILABLE"
    await eventually(lambda: api.get("/readyz"), lambda answer: answer.status_code == 503)
    bring_back()
    await eventually(lambda: api.code(key["key"]), lambda code: code == "VALID")


async def test_every_acknowledged_change_outlasts_kill_9(start_sidecar, either_store):
    sidecar = start_sidecar(either_store, cache__confirm_timeout="10ms")
    api, created, revoked, chance = sidecar.api, [], [], random.Random(9)

    async def write(kill_at):
        with suppress(httpx.TransportError):
            while True:
                created.append(key := await api.create())
                if len(created) == kill_at:
                    asyncio.get_running_loop().call_later(chance.random() / 100, sidecar.process.kill)
                if chance.random() < 0.5:
                    revoked.append(await api.revoke(key))

    for _ in range(3):
        await asyncio.gather(*map(write, [len(created) + 20] * 4))
        assert sidecar.stop() == -signal.SIGKILL
        sidecar.start()

    stored = {key["id"]: key["status"] for key in (await api.manage("GET", "/v1/keys", limit=1000))["data"]}
    events = sorted((event["keyId"], event["event"]) for event in await api.events(limit=1000))
    assert {key["id"] for key in created} <= stored.keys()
    assert {stored[key["id"]] for key in revoked} == {"revoked"}
    revocations = [(key_id, "api_key_revoked") for key_id, status in stored.items() if status == "revoked"]
    assert events == sorted([(key_id, "api_key_created") for key_id in stored] + revocations)
    assert {await api.code(key["key"]) for key in created} == {"VALID", "REVOKED"}
