"""The Dockerfile, as far as it can be checked without a container engine. `make image-test` builds it."""

import json
import os
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from tests.deploy.wire import ask
from tests.support.api import api_key
from tests.support.programs import ROOT, Program, free_port, need
from tests.support.waiting import wait_until


def stages():
    """For each stage, the arguments of its instructions by name."""
    found = []
    for name, arguments in re.findall(r"^([A-Z]+) (.*)", (ROOT / "Dockerfile").read_text().replace("\\\n", ""), re.M):
        if name == "FROM":
            found.append(defaultdict(list))
        found[-1][name].append(arguments)
    return found


def test_hadolint_finds_nothing():
    linted = subprocess.run([need("hadolint"), ROOT / "Dockerfile"], capture_output=True, text=True)
    assert (linted.returncode, linted.stdout) == (0, "")


def test_the_start_and_health_commands_give_a_healthy_sidecar(tmp_path):
    build, final = stages()
    prefix, data, port = Path(sys.executable).parents[1], tmp_path / "data", free_port()

    copied = {name for line in build["COPY"] for name in line.split()[:-1]}
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert build["FROM"][0].split()[0] == final["FROM"][0]
    assert final["USER"] == ["10001:10001"]
    variables = dict(pair.split("=") for pair in final["ENV"][0].split())
    assert variables["SIDECAR_DATA_DIR"] == final["VOLUME"][0]
    assert variables["SIDECAR_SERVER__PORT"] == final["EXPOSE"][0]
    environment = variables | {
        "PATH": variables["PATH"].replace("/opt/sidecar", str(prefix)).replace("$PATH", os.defpath),
        "SIDECAR_DATA_DIR": str(data),
        "SIDECAR_SERVER__HOST": "127.0.0.1",
        "SIDECAR_SERVER__PORT": str(port),
    }
    entry, health = json.loads(final["ENTRYPOINT"][0]), json.loads(final["HEALTHCHECK"][0].partition("CMD")[2])

    def run(*command):
        return subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)

    assert run(*health).returncode == 1
    with Program(entry + json.loads(final["CMD"][0]), tmp_path / "log", port, env=environment, cwd=tmp_path) as server:
        wait_until(lambda: "listening on" in server.log)
        assert run(*health).returncode == 0
        created = run(*entry, "keys", "create", "--tenant", "acme", "--name", "first", "--json")
        assert ask(port, "/v1/check", api_key(json.loads(created.stdout)["key"])).headers["x-auth-tenant"] == "acme"
        assert server.stop() == 0
