"""What is fetched, and how often."""

import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from tests.fuse.origin.trees import outlast_the_grain, survey
from tests.running import stats_of, wait_until, zcachefs
from zcachefs.text.units import KIB, MIB


def read_directly(path, offset, length):
    """Past the kernel's page cache, which would also join the reads of one page."""
    fd, buffer = os.open(path, os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, length)
    try:
        return buffer[: os.preadv(fd, [buffer], offset)]
    finally:
        os.close(fd)


def test_a_random_read_of_a_huge_file_fetches_what_is_near_it_once(stage, open_fd):
    stage.put("huge")
    with open(stage.backing / "huge", "r+b") as file:
        file.seek(300 << 30)
        file.write(b"needle")
        file.truncate(1 << 40)
    origin, mount = stage.slow(delay_us=20_000), stage.mount()
    fds = [open_fd(mount.path / "huge", os.O_RDONLY | os.O_DIRECT) for _ in range(8)]
    pages = [mmap.mmap(-1, 4096) for _ in fds]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda fd, page: os.preadv(fd, [page], 300 << 30), fds, pages))
    assert {page[:6] for page in pages} == {b"needle"}
    assert mount.ask("stats")["bytes_from_origin"] == 32 * KIB  # This cache's piece.
    assert origin.read_bytes <= 256 * KIB


def test_many_openers_of_a_small_file_cause_one_fetch(stage):
    data = stage.put("small", b"x" * 9000)
    origin, mount = stage.slow(delay_us=20_000), stage.mount(revalidate="never")
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: (mount.path / "small").read_bytes(), range(8))) == {data}
    assert origin.read_bytes == len(data)


def test_a_sequential_reader_is_fetched_ahead_of(stage, open_fd):
    data = stage.put("large", Random(0).randbytes(20 * MIB))
    mount, buffer = stage.mount(), mmap.mmap(-1, 256 * KIB)
    fd = open_fd(mount.path / "large", os.O_RDONLY | os.O_DIRECT)
    for at in range(0, 4 * MIB, len(buffer)):
        assert buffer[: os.preadv(fd, [buffer], at)] == data[at : at + len(buffer)]
    wait_until(lambda: mount.ask("stats")["bytes_from_origin"] >= 6 * MIB)
    figures = mount.ask("stats")
    assert figures["bytes_from_origin"] <= 8 * MIB
    assert figures["bytes_from_cache"] == 0


@pytest.mark.parametrize("flags", [(), ("--admission=random:0.3",)], ids=["all", "choosy"])
def test_a_file_larger_than_the_cache_is_fetched_once_a_pass(stage, flags):
    data = stage.put("large", Random(0).randbytes(40 * MIB + 5))
    mount = stage.mount(*flags, size="16M")
    assert (mount.path / "large").read_bytes() == data
    assert len(data) <= mount.ask("stats")["bytes_from_origin"] <= 1.1 * len(data)
    mount.restart()
    assert (mount.path / "large").read_bytes() == data


def test_the_pieces_that_stay_of_a_long_file_can_still_be_found(stage):
    data = stage.put("large", Random(0).randbytes(40 * MIB))
    mount = stage.mount("--set=eviction=fifo", size="16M")
    (mount.path / "large").read_bytes()
    mount.restart()
    assert read_directly(mount.path / "large", 39 * MIB, MIB) == data[-MIB:]
    assert mount.ask("stats")["bytes_from_cache"] == MIB


@pytest.mark.parametrize(
    "policy", ["region", "setgroup", pytest.param("hierarchical", marks=pytest.mark.full)]
)
def test_a_warm_tree_needs_no_call_after_a_restart(stage, policy):
    for number in range(150):
        stage.put(f"{number % 2 * number % 3}/{'long' * 9}{number}", b"%d" % number * 9)
    for number in range(600):
        stage.put(f"wide/{number}")
    stage.put("large", Random(0).randbytes(MIB + 5))
    (stage.backing / "link").symlink_to("large")
    os.link(stage.backing / "large", stage.backing / "twin")
    origin, mount = stage.slow(), stage.mount(f"--policy={policy}")
    zcachefs("warm", mount.path)
    mount.stop()
    if policy == "region":  # Which counts exactly. A small file is one record.
        assert stats_of(mount.device)["objects"] < 750 + 2 * 33 + 20
    stage.unmount_slow()
    origin = stage.slow()  # With other inode numbers.
    mount = stage.mount(revalidate="never", device=mount.device)
    calls = origin.calls
    assert survey(mount.path) == survey(stage.backing)
    assert not any((mount.path / "wide" / f"no{number}").exists() for number in range(20))
    os.statvfs(mount.path)
    assert origin.calls == calls


def test_an_absent_name_is_remembered(stage):
    origin, mount = stage.slow(), stage.mount(revalidate="never")
    assert not (mount.path / "absent").exists()
    mount.restart()
    calls = origin.calls
    assert not (mount.path / "absent").exists()
    assert origin.calls == calls


def test_a_renamed_directory_stays_warm(stage):
    data = stage.put("old/deep/file", b"x" * 9000)
    origin, mount = stage.slow(), stage.mount(revalidate="never")
    survey(mount.path)
    mount.restart()
    (mount.path / "old").rename(mount.path / "new")
    (mount.path / "old" / "deep").mkdir(parents=True)
    mount.restart()
    reads = origin.reads
    assert (mount.path / "new" / "deep" / "file").read_bytes() == data
    assert not (mount.path / "old" / "deep" / "file").exists()
    assert origin.reads == reads


def test_a_file_opened_for_writing_stays_cached_until_it_is_written(stage):
    data = stage.put("file", Random(0).randbytes(200_000))
    outlast_the_grain()
    mount = stage.mount()
    (mount.path / "file").read_bytes()
    with open(mount.path / "file", "r+b", 0) as file:
        assert int(os.getxattr(file.fileno(), "user.zcachefs.cached")) == len(data)
        file.write(b"new")
        assert int(os.getxattr(file.fileno(), "user.zcachefs.cached")) == 0
    assert mount.ask("stats")["live_bytes"] < 10_000
    assert (mount.path / "file").read_bytes() == b"new" + data[3:]
