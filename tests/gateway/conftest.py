import pytest

from tests.gateway.application import Application, Gateway
from tests.support.stores import SqliteStore


@pytest.fixture(scope="module")
def running(request, tmp_path_factory):
    """One gateway for a module, with its `SETTINGS`."""
    directory = tmp_path_factory.mktemp("gateway")
    with Gateway(SqliteStore(directory / "data"), directory, **getattr(request.module, "SETTINGS", {})) as gateway:
        yield gateway
    assert "Traceback" not in gateway.log, gateway.log


@pytest.fixture
async def gateway(running):
    async with running.clients():
        yield running


@pytest.fixture
async def application(gateway):
    async with Application(gateway.upstream_port) as application:
        yield application
