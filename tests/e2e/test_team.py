"""A team's tools, from real processes: webhooks through failures, and the commands."""

import asyncio
import hashlib
import json
import re
import signal
import subprocess
import tomllib

import psutil

from tests.support.processes import COMMAND, run_cli
from tests.support.programs import ROOT, clean_environment
from tests.support.receiver import HANG, receiving


async def test_a_receiver_gets_every_event_in_order_through_its_failures_and_the_senders_death(
    start_fleet, postgres_store
):
    fleet = start_fleet(postgres_store, 2)

    async def write(api):
        for _ in range(10):
            await api.create()

    async with receiving() as receiver:
        receiver.answers = {5: 500, 20: HANG, 50: HANG}
        await receiver.subscribe(fleet[0].api, events=["api_key_created"])
        await asyncio.gather(*(write(sidecar.api) for sidecar in fleet * 4))
        await receiver.until(47)
        while receiver.attempts < 50:
            await asyncio.sleep(0.01)
        [sender] = [each for each in fleet if is_connected(each, receiver.port)]
        sender.process.send_signal(signal.SIGKILL)
        fleet.remove(sender)

        written = [event["id"] for event in (await fleet[0].api.feed())["data"] if event["keyId"]]
        assert await receiver.until(80) == written


def is_connected(sidecar, port):
    return any(each.raddr and each.raddr.port == port for each in psutil.Process(sidecar.process.pid).net_connections())


async def test_keys_are_found_in_any_text_and_never_printed(start_sidecar, sqlite_store):
    sidecar = start_sidecar(sqlite_store)
    keys = [await sidecar.api.create(**fields) for fields in ({}, {"prefix": "sk_int_"}, {"userId": "u"}, {})]
    operator = await sidecar.api.operator("verify")
    text = '+KEY={}\nGET /?k%3D{}&a=b\n{{"line": "x\\n{}"}}'.format(*(key["key"] for key in keys))

    found = sidecar.cli("keys", "find", "--revoke", "--yes", stdin=text)

    assert [key["id"] in found.stdout for key in keys] == [True, True, True, False], found.stderr
    assert not any(key["key"] in found.stdout + found.stderr for key in keys)
    assert [await sidecar.api.code(key["key"]) for key in keys] == ["REVOKED"] * 3 + ["VALID"]
    for_keys, for_operators = tomllib.loads((ROOT / "deploy/gitleaks.toml").read_text())["rules"]
    assert re.findall(for_keys["regex"], text) == [key["key"] for key in keys[:3]]
    assert re.findall(for_operators["regex"], operator["token"]) == [operator["token"]]


async def test_the_command_says_what_it_cannot_find(start_sidecar, sqlite_store):
    sidecar, secret = start_sidecar(sqlite_store), "imported_0123456789abcdef"
    table = f"hashedKey,tenantId\n{hashlib.sha512(secret.encode()).hexdigest()},acme\n"
    assert sidecar.cli("import", "-", "--scheme", "sha512", stdin=table).returncode == 0
    token = (await sidecar.api.operator("verify"))["token"]

    said = sidecar.cli("keys", "find", stdin=f"{secret} {token}").stderr

    assert ("imported as sha512" in said, "an operator's token" in said, token in said) == (True, True, False)
    assert json.loads(sidecar.cli("keys", "verify", "--json", stdin=secret).stdout)["valid"]


async def test_the_command_charges_with_the_internal_secret_or_as_an_operator(start_sidecar, sqlite_store):
    sidecar = start_sidecar(sqlite_store)

    def charge(*arguments, **variables):
        return run_cli(sidecar.environment | {"SIDECAR_URL": sidecar.url} | variables, "charge", "acme", *arguments)

    may, may_not = [(await sidecar.api.operator(permission))["token"] for permission in ("charge", "verify")]
    assert "Charged acme" in charge("tokens=1200", "images=2", "--id", "one").stderr
    assert json.loads(charge("tokens=1200", "--id", "one", "--json").stdout)["status"] == "duplicate"
    assert [charge("tokens=-200", SIDECAR_ADMIN_TOKEN=token).returncode for token in (may, may_not)] == [0, 1]
    assert "like tokens=1200" in charge("tokens=1", "tokens=2").stderr
    assert await sidecar.api.spent() == {"tokens": 1000, "images": 2}


async def test_the_command_follows_events_and_manages_webhooks(start_sidecar, sqlite_store):
    sidecar = start_sidecar(sqlite_store)
    environment = clean_environment() | sidecar.environment | {"SIDECAR_URL": sidecar.url}
    arguments = ("events", "--follow", "--since", "1h", "--event", "webhook_deleted", "--json")
    follower = await asyncio.create_subprocess_exec(COMMAND, *arguments, env=environment, stdout=subprocess.PIPE)
    try:
        made = json.loads(sidecar.cli("webhooks", "create", "http://127.0.0.1:1/", "--json").stdout)
        assert "no connection could be made" in sidecar.cli("webhooks", "test", made["id"]).stderr
        assert "disabled" in sidecar.cli("webhooks", "update", made["id"], "--disable").stderr
        assert "no connection could be made" in sidecar.cli("webhooks", "show", made["id"]).stdout
        sidecar.cli("webhooks", "delete", made["id"], "--yes")

        assert json.loads(await asyncio.wait_for(follower.stdout.readline(), 30))["details"]["webhookId"] == made["id"]
    finally:
        follower.terminate()
        await follower.wait()
