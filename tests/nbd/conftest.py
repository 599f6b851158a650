from random import Random

import pytest

from zcachefs.text.units import MIB


@pytest.fixture
def origin(tmp_path):
    (tmp_path / "origin").write_bytes(Random(0).randbytes(6 * MIB + 1536))
    return tmp_path / "origin"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "nbd"


@pytest.fixture
def export(services, origin, path):
    return lambda *flags, **options: services.serve(
        "--nbd", f"unix:{path}", "--origin", origin, *flags, **options
    )


@pytest.fixture
def uri(path):
    return f"nbd+unix:///?socket={path}"
