"""Measures `sidecar import` of a million SHA-256 rows into an empty store of each kind, and undoing it.

    .venv/bin/python -m bench.import_million --released --rounds 4

The rows are the hard case for the indexes: ids, tenants and creation times all come in random order. PostgreSQL is
the tests' own, with fsync on; CPU time and memory are the command's, without the database server's.
"""

import argparse
import csv
import hashlib
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import httpx

from tests.support.api import ADMIN
from tests.support.postgres import Postgres
from tests.support.processes import COMMAND, Sidecar
from tests.support.programs import clean_environment
from tests.support.released import released_environment
from tests.support.stores import PostgresStore, SqliteStore, count


def write_export(path, rows):
    chance = random.Random(1)
    tenants = [str(uuid.UUID(int=chance.getrandbits(128))) for _ in range(rows // 20 + 1)]
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["id", "project_id", "name", "hashed_key", "display_key", "scopes", "created_at", "last_used_at"]
        )
        for n in range(rows):
            key = f"co_sk_{chance.getrandbits(192):048x}"
            created = datetime.fromtimestamp(chance.randrange(1_600_000_000, 1_700_000_000), UTC)
            writer.writerow([
                uuid.UUID(int=chance.getrandbits(128)), chance.choice(tenants), f"Key {n}",
                hashlib.sha256(key.encode()).hexdigest(), f"co_sk_...{key[-4:]}", "{traces:read,traces:write}",
                created, created if n % 2 else "",
            ])  # fmt: skip


def revoke_a_new_key(client):
    """The seconds that the revocation took, and whether it was confirmed."""
    created = client.post("/v1/keys", json={"tenantId": "bench", "name": "revoked meanwhile"})
    began = time.monotonic()
    revoked = client.post(f"/v1/keys/{created.json()['id']}/revoke") if created.is_success else created
    return time.monotonic() - began, revoked.is_success and revoked.json()["propagation"]["confirmed"]


def measure(store, arguments, rows, client):
    """Gives its seconds. `rows` is how many imported keys the command must leave."""
    revocations = []
    began = time.monotonic()
    process = subprocess.Popen([COMMAND, *arguments], env=clean_environment() | store.environment)
    while not (ended := os.wait4(process.pid, os.WNOHANG if client else 0))[0]:
        revocations.append(revoke_a_new_key(client))
        time.sleep(0.5)
    wall, (_, status, used) = time.monotonic() - began, ended
    if status or count(store, "keys WHERE import_id IS NOT NULL") != rows:
        sys.exit("the command failed")
    megabytes = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    doing, cpu = "import" if rows else "undo", used.ru_utime + used.ru_stime
    print(f"{store.kind}, {doing}: {wall:.1f} s wall, {cpu:.1f} s CPU, {megabytes:.0f} MB", flush=True)
    if revocations:
        confirmed = sum(ok for _, ok in revocations)
        print(f"  {confirmed} of {len(revocations)} revocations confirmed, the slowest in {max(revocations)[0]:.2f} s")
    return wall


def serve(stack, store, directory):
    url = stack.enter_context(Sidecar(store.environment, directory)).url
    return stack.enter_context(httpx.Client(base_url=url, headers=ADMIN, trust_env=False))


def run_once(kind, released, export, arguments):
    """The seconds of one import, into a store that goes afterwards."""
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if kind == "sqlite":
            store = SqliteStore(directory / "data")
        else:
            store = PostgresStore(stack.enter_context(Postgres("fsync=on")))
        if released:
            print("The last release:")
            store.environment = released_environment(store.environment, directory)
        client = serve(stack, store, directory) if arguments.serving else None
        seconds = measure(store, ["import", export], arguments.rows, client)
        if arguments.undo and not released:
            [(import_id,)] = store.sql("SELECT id FROM sidecar.imports")
            measure(store, ["imports", "undo", import_id, "--yes"], 0, client or serve(stack, store, directory))
        return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--store", choices=["sqlite", "postgres"], help="default: both")
    parser.add_argument("--serving", action="store_true", help="with a server on the store, revoking keys meanwhile")
    parser.add_argument("--undo", action="store_true", help="then undo it, beside a server that revokes keys")
    parser.add_argument("--released", action="store_true", help="measure the last release too, to compare")
    parser.add_argument("--rounds", type=int, default=1, help="the two versions take turns at going first")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        write_export(directory / "keys.csv", arguments.rows)
        for kind in [arguments.store] if arguments.store else ["sqlite", "postgres"]:
            ratios = []
            for turn in range(arguments.rounds):
                order = ([False, True] if turn % 2 else [True, False]) if arguments.released else [False]
                seconds = {released: run_once(kind, released, directory / "keys.csv", arguments) for released in order}
                if arguments.released:
                    ratios.append(seconds[False] / seconds[True])
            if ratios:
                each = ", ".join(f"{ratio:.2f}" for ratio in ratios)
                print(f"{kind}: {statistics.geometric_mean(ratios):.2f} of the last release's time ({each})")


if __name__ == "__main__":
    main()
