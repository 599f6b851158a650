import pytest

from zcachefs import Cache
from zcachefs.service.joining import dismiss


@pytest.fixture
def path(tmp_path):
    """A service that is started for it is stopped at the end."""
    yield tmp_path / "cache.img"
    dismiss(str(tmp_path / "cache.img"), with_clients=True)


@pytest.fixture(scope="session")
def open_caches(tmp_path_factory):
    """One for each policy and way, since a service takes a while to start."""
    folder, caches = tmp_path_factory.mktemp("caches"), {}

    def opened(policy, shared):
        path = folder / f"{policy}-{shared}.img"
        if path not in caches:
            caches[path] = Cache(path, size="32M", ram="4M", policy=policy, shared=shared)
        return caches[path]

    yield opened
    for path, cache in caches.items():
        cache.close()
        dismiss(str(path), with_clients=True)
    for log in folder.parent.glob("run*/zcachefs.log"):
        assert "Traceback" not in log.read_text()


@pytest.fixture(params=[False, True], ids=["own", "shared"])
def shared(request):
    return request.param


@pytest.fixture
def policy():
    return "region"


@pytest.fixture
def cache(open_caches, policy, shared):
    """Empty."""
    cache = open_caches(policy, shared)
    cache.clear()
    return cache
