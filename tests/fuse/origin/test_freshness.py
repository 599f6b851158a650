"""Changes that are made at the origin itself."""

import errno
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from tests.fuse.origin.test_pieces import read_directly
from tests.fuse.origin.trees import survey
from tests.running import patched, wait_until
from tests.sshfs import SERVER, sshfs_origin
from tests.tools import need, shell, tool
from zcachefs.fuse.origin.status import Status
from zcachefs.syscalls.files import AFRESH, statx
from zcachefs.text.units import MIB

SIZES = pytest.mark.parametrize("size_bytes", [100, 300_000], ids=["small", "large"])
WITH_A_CLOCK = """
    import os, zcachefs.fuse.origin.ledger as ledger
    made = ledger.Ledger.__init__
    def make(self, *arguments):
        made(self, *arguments)
        self._now_ms = lambda: os.stat({path!r}).st_size
    ledger.Ledger.__init__ = make
"""


@SIZES
def test_the_next_open_sees_a_change_that_the_origin_s_own_mount_has_not(stage, size_bytes):
    stage.put("file", b"a" * size_bytes)
    origin, mount = stage.slow(trust_ms=100_000), stage.mount()
    for _ in range(2):
        assert (mount.path / "file").read_bytes() == b"a" * size_bytes
    assert origin.read_bytes == size_bytes
    old = (stage.backing / "file").stat()
    for data in (b"b" * size_bytes, b"c" * (size_bytes + 7), b"d" * 9):
        stage.put("file", data)
        os.utime(stage.backing / "file", ns=(old.st_atime_ns, old.st_mtime_ns))
        assert (mount.path / "file").read_bytes() == data
    (stage.backing / "file").unlink()
    with pytest.raises(FileNotFoundError):
        (mount.path / "file").read_bytes()


def test_each_listing_sees_a_change_though_the_directory_s_times_do_not(stage):
    stage.slow(grain_ns=10**18)
    mount = stage.mount()
    assert os.listdir(mount.path) == []
    stage.put("new")
    assert os.listdir(mount.path) == ["new"]


@SIZES
def test_a_rewrite_within_the_grain_of_the_times_is_seen(stage, size_bytes):
    stage.slow(grain_ns=2 * 10**9)
    mount, alike = stage.mount(), 0
    for number in range(20):
        before = (stage.origin / "file").exists() and (stage.origin / "file").stat().st_ctime_ns
        data = stage.put("file", bytes([number]) * size_bytes)
        assert (mount.path / "file").read_bytes() == data
        alike += before == (stage.origin / "file").stat().st_ctime_ns
    assert alike


@pytest.mark.parametrize(
    ("time_ns", "known_ns", "is_settled"),
    [
        (99_990_000_001, 0, False),
        (99_900_000_001, 0, True),
        (99_750_000_000, 0, False),
        (98 * 10**9, 0, False),
        (97 * 10**9, 0, True),
        (500 * 10**9, 0, False),
        (500 * 10**9, 3 * 10**9, True),
    ],
)
def test_the_grain_is_read_from_the_times(time_ns, known_ns, is_settled):
    for times in ((time_ns, 1), (1, time_ns)):
        status = Status(0, 0, 0, 1, 0, 0, *times, 0, 0, 1)
        assert (status.unsettled_ns(100 * 10**9, known_ns) <= 0) == is_settled


def test_a_check_is_trusted_for_as_long_as_was_asked_and_a_new_one_writes_little(stage, tmp_path):
    """The mount is started again for each look, so that the kernel knows nothing."""
    clock = tmp_path / "clock"
    clock.write_bytes(b"x")
    kept, old = stage.put("kept", b"k" * 20_000), stage.put("file", b"old")
    origin = stage.slow(trust_ms=0)
    mount = stage.mount(revalidate="10m", command=patched(WITH_A_CLOCK.format(path=str(clock))))

    def look(minutes):
        os.truncate(clock, 1 + minutes * 60_000)
        mount.restart()
        calls = origin.calls
        found = {name: facts[-1] for name, facts in survey(mount.path).items()}
        return found, origin.calls > calls

    assert look(0) == ({"kept": kept, "file": old}, True)
    written_bytes = mount.ask("stats")["user_bytes_written"]
    changed = {"kept": kept, "file": stage.put("file", b"new"), "more": stage.put("more")}
    assert look(9) == ({"kept": kept, "file": old}, False)
    assert look(11) == (changed, True)
    assert look(20) == (changed, False)
    assert look(22) == (changed, True)
    assert look(31) == (changed, False)
    assert mount.ask("stats")["user_bytes_written"] < written_bytes + 2000


def test_a_file_that_changes_between_two_pieces_is_not_kept_as_one(stage, open_fd):
    stage.put("file", b"a" * 8 * MIB)
    mount = stage.mount(revalidate="never")
    fd = open_fd(mount.path / "file")
    assert os.pread(fd, 10, 0) == b"a" * 10
    new = stage.put("file", b"b" * 8 * MIB)
    assert os.pread(fd, 10, 7 * MIB) == b"b" * 10
    assert (mount.path / "file").read_bytes() == new
    mount.restart()
    assert (mount.path / "file").read_bytes() == new


PADDING_ORIGIN = """
from zcachefs.fuse.origin.descriptors import Descriptor
read = Descriptor.read
Descriptor.read = lambda file, offset, length: read(file, offset, length).ljust(length, bytes(1))
"""
"""What a FUSE origin does now and then, when its own reads ahead cross."""


@pytest.mark.parametrize("patch", ["", PADDING_ORIGIN], ids=["by the kernel", "by the origin"])
def test_a_file_that_shrinks_under_its_reader_is_not_padded_with_zeros(stage, patch):
    stage.slow()
    for number in range(4):
        stage.put(str(number), b"a" * 8 * MIB)
    mount = stage.mount(command=patched(patch))
    for number in range(4):
        with open(mount.path / str(number), "rb", 0) as file:
            data = file.read(200_000)
            os.truncate(stage.backing / str(number), 2 * MIB + number)
            data += b"".join(iter(partial(file.read, 1 << 17), b""))
        assert len(data) >= 2 * MIB + number
        assert data.count(0) == 0


def test_several_readers_of_a_file_that_shrinks_get_no_zeros(stage, open_fd):
    def rest_of(fd):
        data = bytearray()
        try:
            while more := os.read(fd, 1 << 17):
                data += more
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
        return data

    stage.slow()
    paths = [stage.backing / str(number) for number in range(16)]
    for path in paths:
        path.write_bytes(b"a" * 8 * MIB)
    mount = stage.mount()
    with ThreadPoolExecutor(3) as pool:
        for path in paths:
            fds = [open_fd(mount.path / path.name) for _ in range(3)]
            for fd, offset in zip(fds, (3 * MIB // 2, 3 * MIB, 5 * MIB), strict=True):
                os.lseek(fd, offset, os.SEEK_SET)
                os.read(fd, 200_000)
            os.truncate(path, 2 * MIB + 1)
            rests = list(pool.map(rest_of, fds))
            assert [rest.count(0) for rest in rests] == [0, 0, 0]
            assert len(rests[0]) >= MIB // 2 + 1 - 200_000


def test_a_reader_of_a_trusted_file_never_gets_the_rest_of_another(stage):
    stage.put("file", b"a" * 8 * MIB)
    mount = stage.mount(revalidate="never")
    read_directly(mount.path / "file", 0, 4096)
    mount.stop()
    new = stage.put("file", b"b" * 9 * MIB)
    mount.start()
    with pytest.raises(OSError, match=os.strerror(errno.ESTALE)):
        (mount.path / "file").read_bytes()
    assert (mount.path / "file").read_bytes() == new


@SIZES
@pytest.mark.parametrize("where", ["backing", "mount"])
def test_whoever_has_a_replaced_file_open_keeps_it(stage, open_fd, size_bytes, where):
    old = stage.put("file", b"a" * size_bytes)
    mount = stage.mount(revalidate="never" if where == "mount" else 0)
    read_directly(mount.path / "file", 0, 4096)
    mount.restart()
    fd, folder = open_fd(mount.path / "file"), mount.path if where == "mount" else stage.backing
    (folder / "next").write_bytes(new := b"b" * (size_bytes + 1))
    (folder / "next").rename(folder / "file")
    assert (mount.path / "file").read_bytes() == new
    assert os.pread(fd, 2 * size_bytes, 0) == old


def test_a_small_file_that_is_rewritten_in_place_stays_the_same_file(stage, open_fd):
    stage.put("file", b"old")
    mount = stage.mount()
    survey(mount.path)
    fd = open_fd(mount.path / "file")
    stage.put("file", b"new")
    assert (mount.path / "file").read_bytes() == os.pread(fd, 9, 0) == b"new"


def test_no_descriptor_outlasts_a_file_that_changed_while_it_was_read(stage):
    stage.put("file", bytes(4 * MIB))
    mount = stage.mount(command=patched("import gc; gc.disable()"))
    with open(mount.path / "file", "rb", 0) as file:
        file.read(10)
        os.utime(stage.backing / "file")
        file.readall()
    fds = Path(f"/proc/{mount.process.pid}/fd")
    wait_until(lambda: not shell(f"find . -lname '{stage.backing}/file' || true", fds))


def test_a_reader_follows_a_file_that_grows(stage, open_fd):
    stage.put("log", b"one\n")
    mount = stage.mount()
    (mount.path / "log").read_bytes()
    fd = open_fd(mount.path / "log")
    with open(stage.backing / "log", "ab") as log:
        log.write(b"two\n")
    wait_until(lambda: os.pread(fd, 100, 0) == b"one\ntwo\n")


@pytest.mark.parametrize(
    ("where", "revalidate"), [("backing", 0), ("mount", 0), ("mount", "never")]
)
def test_a_name_that_is_only_ever_replaced_always_opens_whole(stage, where, revalidate):
    stage.put("file", b"\0" * 10)
    mount, done = stage.mount(revalidate=revalidate), threading.Event()
    folder = mount.path if where == "mount" else stage.backing

    def read():
        count = 0
        while not done.is_set():
            data = (mount.path / "file").read_bytes()
            assert data == data[:1] * (10 + 300 * data[0])
            count += 1
        return count

    with ThreadPoolExecutor(4) as pool:
        readers = [pool.submit(read) for _ in range(4)]
        try:
            for number in range(100):
                (folder / "next").write_bytes(data := bytes([number]) * (10 + 300 * number))
                (folder / "next").chmod(0o600 + number % 2)
                (folder / "next").rename(folder / "file")
                assert (mount.path / "file").read_bytes() == data
        finally:
            done.set()
        assert all(reader.result() for reader in readers)


def test_another_origin_starts_cold_and_says_so(stage, tmp_path):
    stage.put("file", b"first")
    mount = stage.mount(revalidate="never")
    survey(mount.path)
    mount.restart()
    assert "cold" not in mount.log
    mount.stop()
    stage.put("file", b"again")
    again = stage.mount("--discard-cached", revalidate="never", device=mount.device)
    assert (again.path / "file").read_bytes() == b"again"
    again.stop()
    stage.origin = tmp_path / "other"
    stage.origin.mkdir()
    other = stage.mount(revalidate="never", device=mount.device)
    assert f"{stage.origin} is new, changed or to be discarded; its cache starts cold" in other.log
    assert not (other.path / "file").exists()


def test_a_reader_keeps_a_file_that_is_removed_at_an_sshfs_server(stage, tmp_path):
    need(tool("sshfs") and os.path.exists(SERVER), SERVER)
    data = stage.put("file", b"a" * 8 * MIB)
    os.utime(stage.backing / "file", (1000, 1000))
    stage.origin = tmp_path / "sshfs"
    with sshfs_origin(stage.backing, stage.origin, "dir_cache=no", "attr_timeout=0"):
        mount = stage.mount()
        with open(mount.path / "file", "rb", 0) as file:
            start = file.read(1000)
            (stage.backing / "file").unlink()
            assert start + b"".join(iter(partial(file.read, 1 << 17), b"")) == data
            assert statx(file.fileno(), (), AFRESH)[5] == len(data)
        mount.stop()


def test_sshfs_as_the_origin(stage, tmp_path):
    """It has whole seconds, no ctime, and inode numbers of its own."""
    need(tool("sshfs") and os.path.exists(SERVER), SERVER)
    for name in ("one/a", "two/a", "b", "large"):
        stage.put(name, name[:1].encode() * (300_000 if name == "large" else 5))
        os.utime(stage.backing / name, (time.time() // 100 * 100 - 100,) * 2)
    stage.origin = tmp_path / "sshfs"
    with sshfs_origin(stage.backing, stage.origin):
        mount = stage.mount()
        survey(mount.path)
        mount.stop()
    with sshfs_origin(stage.backing, stage.origin):
        mount.start()
        fetched_bytes = mount.ask("stats")["bytes_from_origin"]
        assert survey(mount.path) == survey(stage.origin)
        assert mount.ask("stats")["bytes_from_origin"] == fetched_bytes
        (mount.path / "b").rename(mount.path / "one" / "a")  # Of the same size and times.
        assert (mount.path / "one" / "a").read_bytes() == b"bbbbb"
        (mount.path / "one").rename(mount.path / "three")
        (mount.path / "two").rename(mount.path / "one")
        assert (mount.path / "one" / "a").read_bytes() == b"ttttt"
        mount.stop()
