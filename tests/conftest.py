import tempfile
from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.rig import VARIANTS, Rig
from tests.running import Services
from tests.tools import need, need_root
from zcachefs.syscalls import read_queues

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
    items.sort(key=lambda item: "test_guest" not in item.nodeid)  # The longest starts first.
    if config.getoption("--full"):
        for item in items:
            item.add_marker(pytest.mark.timeout(0))
    else:
        left_out = {each for each in items if each.get_closest_marker("full")} | surplus(items)
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


def surplus(items):
    """Of a `sampled` test each policy runs every case, but its variants take turns at that."""
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled"):
            variant = item.callspec.params["variant"]
            cases[item.function, variant.policy, str(variant)].append(item)
    by_policy = defaultdict(list)
    for (function, policy, _), its_items in cases.items():
        by_policy[function, policy].append(its_items)
    return {
        item
        for variants in by_policy.values()
        for turn, its_items in enumerate(variants)
        for number, item in enumerate(its_items)
        if number % len(variants) != turn
    }


@pytest.fixture(scope="session")
def full(request):
    return request.config.getoption("--full")


@pytest.fixture(params=VARIANTS, ids=str)
def variant(request):
    """Each policy, with each setting of its options that it wants tested."""
    return request.param


@pytest.fixture(autouse=True)
def runtime_directory(tmp_path_factory, monkeypatch):
    """So that caches which are killed leave nothing in the machine's, nor daemons their logs."""
    directory = tmp_path_factory.mktemp("run")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(directory))
    monkeypatch.setenv("XDG_STATE_HOME", str(directory))
    return directory


@pytest.fixture(params=["io_uring", "threads"])
def read_queue(request, monkeypatch):
    """Each kind in turn, for this process."""
    kinds = [kind for kind in read_queues._KINDS if request.param == kind.KIND]
    need(kinds, "a build with liburing")
    read_queues.close_spares()
    monkeypatch.setattr(read_queues, "_KINDS", kinds)
    yield request.param
    read_queues.close_spares()


@pytest.fixture
def public_folder():
    """One that other users can enter, unlike `tmp_path`. Acting as them takes root."""
    need_root()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


@pytest.fixture
def services(tmp_path):
    with Services(tmp_path) as services:
        yield services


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
