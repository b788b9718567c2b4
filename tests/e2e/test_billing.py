"""Selling an API from real processes: a shared quota under load, the invoice, and `kill -9`."""

import asyncio
import csv
import itertools
import json
import signal
from collections import Counter
from contextlib import suppress

import httpx

from tests.support.load import limit
from tests.support.waiting import eventually


async def test_three_replicas_admit_exactly_a_shared_quota_and_the_export_is_what_clients_counted(
    start_sidecar, postgres_store
):
    fleet = [start_sidecar(postgres_store, wait=False) for _ in range(3)]
    api, *_ = [sidecar.wait_ready().api for sidecar in fleet]
    await api.plan(limits=[limit(1000, "month"), limit(10**6, "1m", sliding=True), limit(10**9, meter="tokens")])
    await api.tenant(plan="pro")
    keys = [await api.create() for _ in range(50)]
    counted, admitted, quota, asking = Counter(), 0, 1000, True

    async def client(api, first):
        nonlocal admitted
        for n in itertools.takewhile(lambda _: asking, itertools.count(first)):
            key, code = keys[n % 50], await api.code(keys[n % 50]["key"], costs={"tokens": n % 7})
            assert code in ("VALID", "RATE_LIMITED")
            if code == "VALID":
                admitted += 1
                counted.update({(key["id"], "requests"): 1, (key["id"], "tokens"): n % 7})
                assert admitted <= quota
                if n % 20 == 0:
                    await api.charge({"keyId": key["id"], "costs": {"tokens": -3}})
                    counted[key["id"], "tokens"] -= 3

    async def until_admitted(number):
        await eventually(lambda: asyncio.sleep(0, admitted), number.__le__, seconds=120)

    async with asyncio.TaskGroup() as group:
        for n, sidecar in enumerate(fleet * 4):
            group.create_task(client(sidecar.api, 7 * n))
        await until_admitted(700)
        quota = 2000
        await api.tenant(limits=[limit(2000, "month")])
        await until_admitted(2000)
        quota = 2500
        await api.credit(500, window="month")
        await until_admitted(2500)
        await asyncio.sleep(0.5)
        asking = False

    assert [sidecar.stop() for sidecar in fleet] == [0] * 3
    exported = Counter()
    for row in csv.DictReader(fleet[0].start().cli("usage", "--csv").stdout.splitlines()):
        exported[row["keyId"], row["meter"]] += int(row["amount"])
    assert admitted == 2500 and exported == counted


async def test_no_acknowledged_charge_is_missing_after_kill_9(start_sidecar, either_store):
    sidecar = start_sidecar(either_store)
    api, sent, acknowledged = sidecar.api, [], []
    await api.tenant(limits=[limit(10**6, meter="tokens")])

    async def client():
        with suppress(httpx.TransportError):
            while True:
                sent.append(charges := [{"id": f"{len(sent)}-{n}", "costs": {"tokens": 1}} for n in range(5)])
                await api.charge(*charges)
                acknowledged.extend(charges)

    clients = asyncio.gather(*(client() for _ in range(4)))
    await eventually(lambda: asyncio.sleep(0, len(acknowledged) >= 300))
    sidecar.stop(signal.SIGKILL)
    await clients
    sidecar.start()

    assert set(await api.charge(*acknowledged[-1000:])) == {"duplicate"}
    for charges in sent:
        await api.charge(*charges)
    assert await api.spent() == {"tokens": 5 * len(sent)}
    await eventually(api.remaining, [10**6 - 5 * len(sent)].__eq__)


def test_the_commands_print_json_and_say_what_is_wrong(start_sidecar, sqlite_store):
    cli = start_sidecar(sqlite_store).cli
    spelt = "tokens=5/1m,sliding,soft,per-key"

    saved = json.loads(cli("plans", "set", "a/b", "--limit", spelt, "--json").stdout)

    assert saved["limits"] == [limit(5, "1m", meter="tokens", sliding=True, soft=True, per="key")]
    assert spelt in cli("plans", "list").stdout
    assert "100/1m" in cli("plans", "set", "p", "--limit", "5/1m,slide").stderr
    assert "no `total` limit" in cli("tenants", "credit", "acme", "5").stderr
    refused = cli("usage", "--csv", "--from", "2031-01-02", "--to", "2031-01-01")
    assert (refused.returncode, refused.stdout) == (1, "") and "to: is before from" in refused.stderr
    assert cli("plans", "delete", "a/b", "--yes").returncode == 0
