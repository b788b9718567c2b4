from functools import partial

import pytest

from tests.deploy.proxies import FRONTS, Lab
from tests.deploy.wire import create_key
from tests.support.stores import SqliteStore


@pytest.fixture(scope="package")
def lab(tmp_path_factory):
    directory = tmp_path_factory.mktemp("lab")
    with Lab(SqliteStore(directory / "data"), directory, tapped=True) as lab:
        yield lab
        for sidecar in lab.sidecars.values():
            sidecar.process.terminate()  # so that they stop side by side
    for sidecar in lab.sidecars.values():
        assert "Traceback" not in sidecar.log, sidecar.log


@pytest.fixture(params=[*FRONTS, *(f"{name}+custom" for name in FRONTS)])
def proxy(request, lab):
    """Every front, with the usual settings and with `CUSTOM`."""
    name, _, custom = request.param.partition("+")
    return lab.proxy(name, custom=bool(custom))


@pytest.fixture
def create(proxy):
    return partial(create_key, proxy.sidecar.port)


@pytest.fixture
def holder(proxy, create):
    """Gives the request headers of a new key."""
    return lambda **fields: {proxy.key_header: create(**fields)["key"]}
