"""What the kernel need not ask, and that it is never wrong for that."""

import os
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from pymemcache.client.base import Client

from tests.fuse.test_replacing import LATE
from tests.running import free_port, patched, wait_until

COUNTED = """
    import os, zcachefs.fuse.kernel, zcachefs.fuse.operations as operations
    zcachefs.fuse.kernel._FILE_SECONDS = 60
    tally = os.open({path!r}, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    def counted(name, handler):
        return lambda *arguments: os.write(tally, name.encode() + b" ") and handler(*arguments)
    for name in "lookup", "open", "read", "flush", "release":
        setattr(operations.Operations, name, counted(name, getattr(operations.Operations, name)))
"""
UNKNOWN_VERSION = "    import pyfuse3; pyfuse3.__version__ = '9.0'\n"


@pytest.fixture
def mount(services, tmp_path, request):
    port, tally = free_port(), tmp_path / "tally"
    statements = COUNTED.format(path=str(tally)) + getattr(request, "param", "")
    mount = services.mount("--memcached", port, command=patched(statements))
    mount.requests = lambda: Counter(tally.read_text().split())
    with closing(Client(("127.0.0.1", port), default_noreply=False)) as mount.client:
        yield mount


def read_twice(mount):
    mount.client.set("key", b"value")
    for _ in range(2):
        assert (mount.path / "key").read_bytes() == b"value"
    wait_until(lambda: mount.requests()["release"] == 2)
    return mount.requests()


def test_a_small_file_is_read_with_no_read_and_no_flush(mount):
    assert read_twice(mount) == {"lookup": 1, "open": 2, "release": 2}
    with open(mount.path / "key", "rb", 0) as reader:
        with open(mount.path / "key", "ab") as writer:
            writer.write(b" and more")
        assert mount.client.get("key") == reader.read() == b"value and more"


@pytest.mark.parametrize("mount", [UNKNOWN_VERSION], ids=["9.0"], indirect=True)
def test_it_works_with_a_pyfuse3_that_it_does_not_know(mount):
    assert read_twice(mount)["flush"] == 2
    assert "pyfuse3 9.0 is not as expected" in mount.log


@pytest.mark.parametrize("mount", [LATE], ids=["late"], indirect=True)
def test_the_kernel_answers_repeated_misses_until_another_front_writes(mount):
    for _ in range(50):
        assert not (mount.path / "key").exists()
    assert mount.requests()["lookup"] == 2
    mount.client.set("key", b"value")
    assert (mount.path / "key").read_bytes() == b"value"


def test_a_name_that_was_missed_can_be_made_in_every_way(mount):
    (mount.path / "file").write_text("x")
    ways = {
        "created": lambda path: path.write_text("x"),
        "linked": lambda path: os.link(mount.path / "created", path),
        "renamed": (mount.path / "file").rename,
        "directory": os.mkdir,
    }
    for name, make in ways.items():
        assert not any((mount.path / name).exists() for _ in range(3))
        make(mount.path / name)
        assert (mount.path / name).exists()


def test_a_miss_that_races_a_set_does_not_outlast_it(mount):
    latest, done = ["0"], threading.Event()

    def look():
        while not done.is_set():
            os.access(mount.path / latest[0], os.F_OK)

    with ThreadPoolExecutor(2) as pool:
        lookers = [pool.submit(look) for _ in range(2)]
        try:
            for number in range(1, 500):
                latest[0] = str(number)
                mount.client.set(latest[0], b"value")
                assert (mount.path / latest[0]).exists()
        finally:
            done.set()
        for looker in lookers:
            looker.result()
