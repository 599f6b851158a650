"""What the reader leaves in the page cache."""

import os
from contextlib import closing

import pytest

from tests.running import wait_until
from tests.tools import need, run
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.reading import Reader

VALUE_BYTES, MANIFEST_BYTES = MIB, 8 * KIB


@pytest.fixture
def path(tmp_path):
    with open(tmp_path / "data", "wb", 0) as file:
        file.write(bytes(16 * MIB))
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    need(not cached_bytes(tmp_path / "data"), "a file system with a disk behind it")
    return tmp_path / "data"


def cached_bytes(path):
    return int(run("fincore", "--bytes", "--noheadings", "--output=RES", path))


def read_values(path, numbers):
    """As a large value is: its manifest, which follows it, comes first."""
    with open(path, "rb") as file, closing(Reader(file.fileno(), False, 512)) as reader:
        for number in numbers:
            start = number * (VALUE_BYTES + MANIFEST_BYTES)
            reader.read(start + VALUE_BYTES, MANIFEST_BYTES)
            reader.read(start, VALUE_BYTES)


def test_values_that_are_read_in_a_row_bring_the_next(path):
    read_values(path, [2, 3])
    wait_until(lambda: cached_bytes(path) > 2.1 * VALUE_BYTES, 10)


def test_scattered_values_bring_nothing_else(path):
    read_values(path, [9, 2, 12, 5])
    assert cached_bytes(path) < 4.5 * VALUE_BYTES
