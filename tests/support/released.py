"""The released version, from git history, run on this version's dependencies."""

import subprocess

import pytest

from tests.support.programs import ROOT

RELEASED = "30924e0"


def check_out_released(directory, *paths):
    archive = subprocess.run(["git", "archive", RELEASED, *paths], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"commit {RELEASED} is missing: use a git clone with its whole history")
    directory.mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
    return directory


def released_environment(environment, directory):
    """Makes the `sidecar` command that version's."""
    known = {name: value for name, value in environment.items() if name != "SIDECAR_STORE__TIMEOUT"}
    folder = check_out_released(directory / "released", "sidecar")
    return known | {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": ""}
