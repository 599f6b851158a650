import itertools
from pathlib import Path

import pytest

from zcachefs.replay.workloads import open_workload


@pytest.fixture
def traces():
    folder = Path(__file__).resolve().parents[3] / "shared" / "traces"
    if not folder.is_dir():
        pytest.skip(f"the real traces are outside data, and {folder} is absent")
    return folder


@pytest.fixture
def opened(tmp_path):
    """Save a trace, and open it as a workload."""

    def opened(content, **options):
        path = tmp_path / "trace"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_workload(path, **options)

    return opened


@pytest.fixture
def read(opened):
    """Save a trace, and give its requests."""
    return lambda content, **options: list(
        itertools.chain.from_iterable(opened(content, **options).batches())
    )
