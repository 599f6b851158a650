import os
import shutil

import pytest
from hypothesis import HealthCheck, settings

from tests.rig import VARIANTS, Rig

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the long suites at their full counts")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--full"):
        for item in items:
            item.add_marker(pytest.mark.timeout(0))


@pytest.fixture(scope="session")
def full(request):
    return request.config.getoption("--full")


@pytest.fixture(params=VARIANTS, ids=str)
def variant(request):
    """Each policy, with each setting of its options that it wants tested."""
    return request.param


@pytest.fixture(scope="session")
def require_tool():
    """Gives a tool's path. A missing one skips the test, but in CI fails it."""

    def require(name):
        path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
        if path is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return path

    return require


@pytest.fixture
def make_rig():
    rigs = []

    def make(*args, **keywords):
        rigs.append(Rig(*args, **keywords))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.discard()


@pytest.fixture
def rig(make_rig, variant):
    return make_rig(variant)
