"""The commands of the pages that need only a local sidecar run as they are written, but for the port."""

import subprocess
from pathlib import Path

import pytest

from tests.deploy.wire import Echo, serving
from tests.support.manual import blocks, page
from tests.support.processes import COMMAND, Sidecar
from tests.support.programs import clean_environment, free_port, need

STRICT = 'set -euo pipefail\ncurl() { command curl --fail-with-body "$@"; }\n'


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    directory = tmp_path_factory.mktemp("manual")
    (directory / ".venv").symlink_to(Path(COMMAND).parents[1])
    with serving(Echo) as application:
        gateway = ("--upstream", f"http://127.0.0.1:{application.port}", "--gateway-port", port := free_port())
        with Sidecar({}, directory, *gateway) as sidecar:
            yield directory, sidecar.url, port


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("README.md", '["x-auth-tenant", "acme"]'),
        ("docs/calling.md", '"projectId":"acme"'),
        ("docs/managing-keys.md", "203.0.113.0/24"),
        ("docs/operators.md", "support"),
        ("docs/runbooks.md", "api_key_revoked"),
        ("docs/selling.md", "globex,,tokens,1234"),
        ("docs/tokens.md", "'scopes': ['traces:read']"),
        ("docs/console.md", '"expiresAt"'),
        ("docs/settings.md", "sqlite"),
    ],
)
def test_a_pages_commands(home, name, printed):
    directory, url, gateway_port = home
    need("curl"), need("jq")
    script = "".join(block for block in blocks(page(name), "sh") if not block.startswith("make serve"))
    for block in blocks(page(name), "python"):
        script += f"python - <<END\n{block}print(claims_of('$TOKEN'))\nEND\n"
    environment = clean_environment()
    environment["PATH"] = f"{Path(COMMAND).parent}:{environment['PATH']}"

    script = script.replace(":8080/", f":{gateway_port}/").replace('  # {"code"', "|| [ $? = 22 ]  #")  # a refusal
    command = ["bash", "-c", STRICT + script.replace("http://127.0.0.1:8470", url)]
    done = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True)

    assert done.returncode == 0 and printed in done.stdout, done.stdout + done.stderr
