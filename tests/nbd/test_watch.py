"""Something else writes the origin of a running export, or between two of its runs."""

import errno
import math
import mmap
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from random import Random
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from tests.nbd.client import READ, WRITE, Client, hit_ratio_of_a_pass
from tests.nbd.stepping import running
from tests.running import wait_until
from tests.slowfs import slow_origin
from tests.tools import need, need_root, run
from tests.zstorage.media import loop_device
from zcachefs.nbd import stamps, upkeep, watch
from zcachefs.nbd.export import Export
from zcachefs.nbd.local import LocalOrigin
from zcachefs.nbd.origin import DATA
from zcachefs.syscalls import notifications
from zcachefs.text.units import GIB, MIB

BLOCK, THEIRS, OURS = 4096, 8192, MIB - 4096
NEW = b"n" * BLOCK


@pytest.fixture
def origin(tmp_path):
    (tmp_path / "origin").write_bytes(Random(0).randbytes(MIB))
    return tmp_path / "origin"


@pytest.fixture
def device(origin):
    with loop_device(origin) as path:
        yield path


@pytest.fixture
def rig(make_rig):
    return make_rig()


@pytest.fixture
def clock():
    return trio.testing.MockClock()


@pytest.fixture
def start(rig, monkeypatch):
    """Gives a function that starts an export in this process, after closing the last origin."""
    monkeypatch.setattr(watch, "_QUIET_SECONDS", 0)

    def start(path, label=None):
        stack.close()
        disk = stack.enter_context(closing(LocalOrigin(str(path), "", label, read_only=False)))
        return Export(rig.cache, disk)

    with ExitStack() as stack:
        yield start


@pytest.fixture
def without_fanotify(monkeypatch):
    """As under Docker's default profile."""
    monkeypatch.setattr(notifications._libc, "fanotify_init", lambda *_: -1)


def overwrite(path):
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), NEW, THEIRS)
        os.fsync(file.fileno())


def restore_mtime(path):
    times = path.stat()
    overwrite(path)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


def copy_over(path):
    path.with_name("new").write_bytes(b"c" * MIB)
    shutil.copyfile(path.with_name("new"), path)


def rename_over(path):
    path.with_name("new").write_bytes(b"r" * MIB)
    path.with_name("new").rename(path)


def move_away_and_replace(path):
    path.rename(path.with_name("old"))
    path.write_bytes(b"m" * MIB)


def punch(path):
    run("fallocate", "--punch-hole", "--offset", THEIRS, "--length", BLOCK, path)


def truncate_by_name(path):
    """This opens nothing, and leaves the size as it was."""
    code = f"import os, sys; os.truncate(sys.argv[1], 0); os.truncate(sys.argv[1], {MIB})"
    run(sys.executable, "-Sc", code, path)


def store_in_mapping(path):
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), MIB) as mapping:
        mapping[THEIRS : THEIRS + BLOCK] = NEW


WAYS = [overwrite, restore_mtime, copy_over, rename_over, move_away_and_replace, punch]
WAYS += [truncate_by_name, store_in_mapping]


async def read_block(export, offset=THEIRS):
    return await export.read(offset, BLOCK, False)


async def fetched_by_a_pass(export, rig, path):
    """Check the first MiB, and return how many of its blocks came from the origin."""
    before, data = rig.stats()["misses"], await export.read(0, MIB, False)
    with open(path, "rb") as file:
        assert data == file.read(MIB)
    return rig.stats()["misses"] - before


@contextmanager
def writing_flat_out(path):
    def write():
        with Client(path) as client:
            while not is_over.is_set():
                client.ask(WRITE, OURS, data=b"w" * BLOCK)
                has_begun.set()

    has_begun, is_over, thread = (
        threading.Event(),
        threading.Event(),
        threading.Thread(target=write),
    )
    thread.start()
    try:
        assert has_begun.wait(30)
        yield
    finally:
        is_over.set()
        thread.join()


def test_the_next_read_shows_a_change_while_clients_write(export, origin, path):
    service = export()
    hit_ratio_of_a_pass(service, path, origin)
    with writing_flat_out(path), Client(path) as client:
        before = service.ask("stats")["misses"]
        for _ in range(200):
            client.ask(READ, THEIRS, BLOCK)
        assert service.ask("stats")["misses"] == before
        overwrite(origin)
        assert client.ask(READ, THEIRS, BLOCK) == NEW
    wait_until(lambda: hit_ratio_of_a_pass(service, path, origin) == 1)


@pytest.mark.parametrize("has_fanotify", [True, False])
@pytest.mark.parametrize("change", WAYS)
async def test_a_change_between_two_of_our_writes_is_seen_at_once(
    start, rig, origin, request, change, has_fanotify
):
    if not has_fanotify:
        request.getfixturevalue("without_fanotify")
    export = start(origin)
    await export.read(0, MIB, False)
    await export.write(OURS, b"1" * BLOCK, False)
    if change is truncate_by_name and not export.watch._events.reports_writes:
        export.watch.poll()  # Only the ctime can show it, so the blind spell must have ended.
    change(origin)
    await export.write(OURS, b"2" * BLOCK, False)
    assert await fetched_by_a_pass(export, rig, origin) == 256
    assert origin.read_bytes()[OURS:] == b"2" * BLOCK


async def test_a_glance_sees_a_change_that_only_the_ctime_shows(without_fanotify, start, origin):
    export = start(origin)
    await export.read(0, MIB, False)
    assert export.watch.glance()
    assert export.blocks.trust.is_whole
    truncate_by_name(origin)
    export.watch.glance()
    assert not export.blocks.trust.is_whole


async def test_only_the_changed_block_is_lost_and_none_is_written_again(start, rig, origin, clock):
    export = start(origin)
    await export.read(0, MIB, False)
    overwrite(origin)
    before = rig.stats()["user_bytes_written"]
    await export.read(MIB // 2, MIB // 2, False)
    assert rig.stats()["user_bytes_written"] == before
    async with running(export, clock) as until:
        await until(lambda: export.blocks.trust.is_whole)
    assert await fetched_by_a_pass(export, rig, origin) == 1


@pytest.mark.parametrize("has_fanotify", [True, False])
async def test_our_own_changes_and_others_reads_cause_no_doubt(
    start, rig, origin, clock, request, has_fanotify
):
    if not has_fanotify:
        request.getfixturevalue("without_fanotify")
    export = start(origin)
    await export.read(0, MIB, False)
    era = export.blocks.trust.era
    with open(origin, "rb"):
        await export.write(0, NEW, False)
        await export.trim(BLOCK, BLOCK)
        await export.write_zeros(2 * BLOCK, BLOCK, False, False)
        assert await fetched_by_a_pass(export, rig, origin) == 2
        async with running(export, clock) as until:
            await until(lambda: not export._intents.noted.numbers)
    assert export.blocks.trust.era == era


@pytest.mark.parametrize("is_there_first", [True, False])
async def test_nothing_cached_is_served_while_another_could_store_to_it(
    start, rig, origin, clock, is_there_first
):
    """A store to a page that is dirty already leaves no sign. The mapper has no descriptor."""
    code = """if True:
        import ctypes, os, sys
        libc, fd = ctypes.CDLL(None), os.open(sys.argv[1], os.O_RDWR)
        libc.mmap.restype = ctypes.c_void_p
        start = libc.mmap(None, ctypes.c_size_t(1 << 20), 3, 1, fd, ctypes.c_long(0))
        os.close(fd)
        while byte := os.read(0, 1):
            ctypes.memset(start + 8192, byte[0], 4096)
            os.write(1, byte)
    """

    def store(byte):
        mapper.stdin.write(byte)
        assert mapper.stdout.read(1) == byte

    export = None if is_there_first else start(origin)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-Sc", code, origin], **pipes) as mapper:
        store(b"a")
        origin.read_bytes()  # This open's event is merged with the mapper's.
        export = export or start(origin)
        await export.read(0, MIB, False)
        async with running(export, clock) as until:
            later = trio.current_time() + 3
            await until(lambda: trio.current_time() > later)
        assert await fetched_by_a_pass(export, rig, origin) == 256
        store(b"b")
        assert await read_block(export) == b"b" * BLOCK
        store(b"c")
    async with running(export, clock) as until:
        await until(lambda: export.blocks.trust.is_whole)
    assert await fetched_by_a_pass(export, rig, origin) == 1


async def test_reads_pass_through_once_searches_have_taken_their_share(
    start, rig, origin, monkeypatch
):
    export = start(origin)
    await export.read(0, MIB, False)
    monkeypatch.setattr(watch, "_SEARCH_BURST_SECONDS", -math.inf)
    origin.read_bytes()
    assert await fetched_by_a_pass(export, rig, origin) == 256
    export.watch.poll()
    assert await fetched_by_a_pass(export, rig, origin) == 0


async def test_requests_fail_while_a_file_of_another_size_has_the_origin_s_name(start, origin):
    export = start(origin)
    await read_block(export)
    origin.with_name("new").write_bytes(NEW)
    origin.with_name("new").rename(origin)
    for request in (read_block(export), export.write(0, b"lost", False)):
        with pytest.raises(OSError, match=f"no longer a file of {MIB} bytes") as raised:
            await request
        assert raised.value.errno == errno.EIO
    rename_over(origin)
    assert await read_block(export) == b"r" * BLOCK


@pytest.mark.parametrize("ending", ["stop", "crash"])
async def test_a_change_before_a_write_of_ours_is_not_forgotten(start, rig, origin, ending):
    export = start(origin)
    await export.read(0, MIB, False)
    overwrite(origin)
    await export.write(OURS, NEW, False)
    rig.cache.sync()
    if ending == "stop":
        export.close()
    rig.crash()
    assert await fetched_by_a_pass(start(origin), rig, origin) == 2  # Theirs, and ours.


async def test_a_large_file_written_just_after_a_crash_is_compared(start, rig, origin):
    os.truncate(origin, 64 * GIB)
    export = start(origin)
    await export.read(0, MIB, False)
    await export.write(GIB, NEW, False)
    rig.cache.sync()
    rig.crash()
    overwrite(origin)
    assert await fetched_by_a_pass(start(origin), rig, origin) == 1


async def test_a_ctime_in_whole_seconds_proves_nothing_until_it_is_past(
    start, rig, origin, monkeypatch
):
    monkeypatch.setattr(LocalOrigin, "changed_ns", 5 * 10**9)
    monkeypatch.setattr(stamps, "time", SimpleNamespace(time_ns=lambda: 5_900_000_000))
    export = start(origin)
    await export.read(0, MIB, False)
    export.close()
    rig.restart()
    overwrite(origin)
    assert await fetched_by_a_pass(start(origin), rig, origin) == 1


async def test_block_status_is_of_the_file_that_has_replaced_the_origin(start, origin):
    truncate_by_name(origin)
    export = start(origin)
    rename_over(origin)
    assert await export.extents(0, MIB, 9) == [(MIB, DATA)]


async def test_a_file_that_only_we_wrote_needs_no_comparison(start, rig, origin, monkeypatch):
    monkeypatch.setattr(upkeep, "_START_SECONDS", 0)
    export = start(origin)
    need(export.watch._sees_all_writes and not export._origin.hides_changes, "fanotify, on a disk")
    await export.read(0, MIB, False)
    await export.write(OURS, NEW, False)
    export.close()
    rig.restart()
    assert await fetched_by_a_pass(start(origin), rig, origin) == 0


@pytest.mark.parametrize(("label", "fetched"), [(None, 256), ("disk", 0)])
async def test_a_block_device_is_doubted_at_a_start_unless_it_has_an_id(
    start, rig, device, clock, monkeypatch, label, fetched
):
    monkeypatch.setattr(upkeep, "_START_SECONDS", 0)
    export = start(device, label)
    await export.read(0, MIB, False)
    export.close()
    rig.restart()
    export = start(device, label)
    assert await fetched_by_a_pass(export, rig, device) == fetched
    async with running(export, clock) as until:
        await until(lambda: export.blocks.trust.is_whole)
    assert await fetched_by_a_pass(export, rig, device) == 0


def test_the_command_takes_an_id_for_a_block_device(services, origin, device, path):
    flags, cache, ratios = (f"--nbd=unix:{path}", "--origin", device), None, []
    for label in ("a", "a", "b"):
        service = services.serve(*flags, "--origin-id", label, device=cache)
        ratios.append(hit_ratio_of_a_pass(service, path, origin))
        service.stop()
        cache = service.device
    assert ratios == [0, 1, 0]


@pytest.mark.parametrize("ending", ["stop", "crash"])
async def test_a_write_beside_a_device_with_an_id_is_seen_and_remembered(
    start, rig, device, ending
):
    export = start(device, "disk")
    await export.read(0, MIB, False)
    rig.cache.sync()
    overwrite(device)
    export.watch.glance()
    assert not export.blocks.trust.is_whole
    if ending == "stop":
        export.close()
    else:
        await export._intents.save_change()
    rig.crash()
    assert await fetched_by_a_pass(start(device, "disk"), rig, device) == 1


async def test_a_device_s_counters_show_a_write_by_another_node_and_not_ours(
    start, rig, device, tmp_path, clock
):
    need_root()
    os.mknod(node := tmp_path / "node", 0o60600, os.stat(device).st_rdev)
    need(not os.statvfs(node).f_flag & os.ST_NODEV, "a directory that allows devices")
    export = start(device, "disk")
    await export.read(0, MIB, False)
    await export.write(OURS, NEW, False)
    era = export.blocks.trust.era
    async with running(export, clock) as until:
        await until(lambda: not export._intents.noted.numbers)
        assert export.blocks.trust.era == era
        with open(node, "r+b") as file:
            os.pwrite(file.fileno(), NEW, THEIRS)
        await until(lambda: export.blocks.trust.era != era, seconds=5)  # Before any writeback.
    assert await read_block(export) == NEW


@pytest.fixture
def afar(origin, tmp_path_factory):
    """The origin through a FUSE file system whose attributes the kernel believes for long."""
    need(os.access("/dev/fuse", os.W_OK), "/dev/fuse")
    mountpoint = tmp_path_factory.mktemp("afar") / "mnt"
    with slow_origin(origin.parent, mountpoint, delay_us=0, trust_ms=600_000):
        yield mountpoint / origin.name


@pytest.mark.parametrize("change", [overwrite, rename_over])
async def test_a_network_file_that_its_server_changes_is_seen_by_the_next_poll(
    afar, start, rig, origin, change
):
    export = start(afar)
    await export.read(0, MIB, False)
    wait_until(lambda: time.time_ns() > origin.stat().st_ctime_ns + 20_000_000)  # A clock's tick.
    change(origin)
    export.watch.poll()
    assert await fetched_by_a_pass(export, rig, origin) == 256


@pytest.mark.parametrize("change", [overwrite, rename_over])
@pytest.mark.parametrize("ending", ["audit", "stop"])
async def test_a_change_that_our_writes_hide_is_found_later(
    afar, start, rig, origin, clock, ending, change
):
    export = start(afar)
    await export.read(0, MIB, False)
    await export.write(OURS, NEW, False)
    change(origin)
    await export.write(OURS, NEW, False)
    if ending == "stop":
        export.close()
        rig.restart()
        export = start(afar)
    else:
        async with running(export, clock) as until:
            await until(lambda: not export.blocks.values([THEIRS // BLOCK]), seconds=5)
    assert await read_block(export) == origin.read_bytes()[THEIRS:][:BLOCK]


async def test_our_writes_to_a_network_file_are_audited_without_doubt(
    afar, start, rig, origin, clock, monkeypatch
):
    monkeypatch.setattr(upkeep, "_START_SECONDS", 0)
    export = start(afar)
    await export.read(0, MIB, False)
    await export.write(OURS, NEW, False)
    era, watched = export.blocks.trust.era, export.watch
    async with running(export, clock) as until:
        await until(lambda: not export._intents.noted.numbers)
        await until(lambda: watched.audited_spells == watched.blind_spells > 0)
    assert export.blocks.trust.era == era
    export.close()
    rig.restart()
    assert await fetched_by_a_pass(start(afar), rig, origin) == 0
