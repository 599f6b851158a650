"""Fixtures of the tests that run as root inside the guest."""

import errno
import fcntl
import os
import re
import struct
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.qemu.drives import ZNS

if os.environ.get("ZCACHEFS_GUEST") != "1":
    raise pytest.UsageError("these tests format drives; run them with tests/qemu/run")

NULL_BLK = {
    "size": 32,
    "blocksize": 4096,
    "memory_backed": 1,
    "zoned": 1,
    "zone_size": 1,
    "zone_nr_conv": 4,
    "zone_max_open": 6,
    "zone_max_active": 6,
    "power": 1,
}


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run what CI has no time for")
    parser.addoption("--systemd", action="store_true", help="run the tests that need systemd")


def pytest_configure(config):
    config.addinivalue_line("markers", "systemd: runs only with --systemd, and nothing else does")


def pytest_collection_modifyitems(config, items):
    items[:] = [
        item
        for item in items
        if bool(item.get_closest_marker("systemd")) == config.getoption("--systemd")
        and (config.getoption("--full") or not item.get_closest_marker("full"))
    ]


@pytest.fixture
def drive(request):
    """The path of a blank zoned drive. Parametrise it indirectly: a key of `ZNS`, or null_blk."""
    name = getattr(request, "param", "zns-4096")
    if name == "null_blk":
        with _null_blk() as path:
            yield path
    else:
        yield _blank_nvme(name)


@pytest.fixture(autouse=True)
def kernel_log():
    """Fails a test during which the kernel saw an I/O error. Call it to take those so far."""
    log = os.open("/dev/kmsg", os.O_RDONLY | os.O_NONBLOCK)
    os.lseek(log, 0, os.SEEK_END)

    def take_errors():
        records = []
        while True:
            try:
                records.append(os.read(log, 8192).decode(errors="replace"))
            except OSError as error:
                if error.errno != errno.EAGAIN:
                    raise
                return [r for r in records if re.search(r"error, dev|I/O [Ee]rror|BUG|WARNING", r)]

    yield take_errors
    errors = take_errors()
    os.close(log)
    assert not errors


def _blank_nvme(name):
    [disk] = [
        serial.parents[1].name
        for serial in Path("/sys/block").glob("nvme*/device/serial")
        if serial.read_text().strip() == name
    ]
    blkresetzone, sectors = 0x40101283, ZNS[name].zone_count * ZNS[name].zone_size // 512
    with open(f"/dev/{disk}", "r+b") as file:
        fcntl.ioctl(file, blkresetzone, struct.pack("QQ", 0, sectors))
    return f"/dev/{disk}"


@contextmanager
def _null_blk():
    folder = Path("/sys/kernel/config/nullb/nullb0")
    folder.mkdir()
    try:
        for name, value in NULL_BLK.items():
            (folder / name).write_text(str(value))
        yield "/dev/nullb0"
    finally:
        (folder / "power").write_text("0")
        folder.rmdir()
