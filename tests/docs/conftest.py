import os

import pytest

from tests.running import COMMAND


@pytest.fixture
def home(services, tmp_path, monkeypatch):
    """Of a user who has installed the command. What the pages mount there is unmounted."""
    for name in ("cache", "ccache", "data", "fast"):
        services.mountpoint(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", os.path.dirname(COMMAND), prepend=os.pathsep)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    return tmp_path
