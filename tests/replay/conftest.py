from pathlib import Path

import pytest


@pytest.fixture
def traces():
    folder = Path(__file__).resolve().parents[3] / "shared" / "traces"
    if not folder.is_dir():
        pytest.skip(f"the real traces are outside data, and {folder} is absent")
    return folder
