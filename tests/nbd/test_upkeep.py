"""The export without a socket, on a device that fails and loses power, and with a mock clock."""

import errno
import math
import os
from contextlib import closing
from random import Random

import pytest
import trio
import trio.testing

from tests.faulty import Fault
from tests.nbd.stepping import running
from zcachefs.cache.copies import Copies
from zcachefs.errors import DeviceError
from zcachefs.nbd import upkeep, writes
from zcachefs.nbd.blocks import key_of
from zcachefs.nbd.export import Export
from zcachefs.nbd.local import LocalOrigin
from zcachefs.text.units import GIB, MIB

BLOCK = 4096


class Disk(LocalOrigin):
    """Like a block device with an id, it is taken to be what it was in the last run."""

    changed_ns = 0
    hides_changes = False
    read_bytes = 0

    def read(self, offset, length):
        self.read_bytes += length
        return super().read(offset, length)


@pytest.fixture
def rig(make_rig):
    return make_rig()


@pytest.fixture
def disk(origin):
    os.truncate(origin, 1024 * GIB)
    with closing(Disk(str(origin), "", read_only=False)) as disk:
        yield disk


@pytest.fixture
def clock():
    return trio.testing.MockClock()


async def assert_true(export, disk, offsets):
    for at in offsets:
        assert await export.read(at, BLOCK, False) == LocalOrigin.read(disk, at, BLOCK), at


async def test_scattered_writes_cost_little_journal_and_survive_a_power_cut(rig, disk):
    export, random = Export(rig.cache, disk), Random(1)
    offsets = [random.randrange(disk.size_bytes // BLOCK) * BLOCK for _ in range(600)]
    before = rig.stats()["written"]["journal"]
    for at in offsets:
        await export.write(at, random.randbytes(BLOCK), False)
    assert rig.stats()["written"]["journal"] - before < 0.15 * len(offsets) * BLOCK
    rig.cache.sync()
    for at in offsets[:50]:
        await export.write(at, b"lost to the cache", False)
    rig.crash()
    export = Export(rig.cache, disk)
    assert rig.stats()["objects"] == 550
    await assert_true(export, disk, offsets)


async def test_only_ranges_that_were_written_lately_are_compared(rig, disk, clock):
    export = Export(rig.cache, disk)
    await export.read(0, 3 * MIB, False)
    await export.write(0, b"settled", False)
    async with running(export, clock) as until:
        await until(lambda: not export._intents.noted.numbers)
    await export.write(2 * MIB, b"not yet", False)
    rig.crash()
    disk.read_bytes = 0
    export = Export(rig.cache, disk)
    assert 0 < disk.read_bytes <= MIB
    await assert_true(export, disk, [0, 2 * MIB])


async def test_what_a_start_has_no_time_to_compare_is_not_served_until_it_is(
    rig, disk, clock, monkeypatch
):
    monkeypatch.setattr(upkeep, "_START_SECONDS", 0)
    export = Export(rig.cache, disk)
    await export.read(0, MIB, False)
    await export.write(0, b"first", False)
    rig.cache.sync()
    for at in (BLOCK, 2 * BLOCK):
        await export.write(at, b"lost to the cache", False)
    for _ in range(2):  # The doubt outlasts a second crash.
        rig.crash()
        export = Export(rig.cache, disk)
    assert rig.stats()["objects"] == 255
    await assert_true(export, disk, [BLOCK])
    async with running(export, clock) as until:
        await until(lambda: export.blocks.trust.is_whole)
    disk.read_bytes = 0
    await assert_true(export, disk, range(0, MIB, BLOCK))
    assert disk.read_bytes == 2 * BLOCK


@pytest.mark.parametrize("ending", ["mended", "power cut", "stop"])
@pytest.mark.parametrize("can_remove", [True, False])
async def test_a_failing_device_fails_no_request_and_leaves_nothing_stale(
    rig, disk, clock, monkeypatch, ending, can_remove
):
    export, offsets = Export(rig.cache, disk), range(0, 2 * MIB, BLOCK)
    await export.read(0, 2 * MIB, False)
    rig.cache.sync()
    rig.device.faults += [Fault(call, times=math.inf) for call in ("write", "reset", "flush")]
    unlink = rig.cache.unlink
    if not can_remove:  # As once a megabyte of removals awaits the journal.
        monkeypatch.setattr(rig.cache, "unlink", _failing)
    for at in offsets[::8]:
        await export.write(at, b"new", False)
    await assert_true(export, disk, offsets[::4])
    monkeypatch.setattr(rig.cache, "unlink", unlink)
    if ending == "mended":
        rig.device.faults.clear()
        async with running(export, clock) as until:
            await until(lambda: export._intents.is_saved and export.blocks.trust.is_whole)
        await assert_true(export, disk, offsets[::4])
        export.close()
        rig.restart()
    else:
        if ending == "stop":
            export.close()
        rig.crash()
    export = Export(rig.cache, disk)
    if can_remove:
        assert bool(rig.stats()["objects"]) == (ending == "mended")
    await assert_true(export, disk, offsets[::4])


@pytest.mark.parametrize("trouble", ["another user", "full disk"])
async def test_a_start_that_cannot_see_the_flag_compares_everything(
    rig, disk, monkeypatch, tmp_path, trouble
):
    export = Export(rig.cache, disk)
    await export.read(0, MIB, False)
    rig.cache.sync()
    rig.device.faults += [Fault(call, times=math.inf) for call in ("write", "reset", "flush")]
    if trouble == "full disk":
        monkeypatch.setattr("zcachefs.cache.copies.create_durably", _failing)
    await export.write(0, b"new", False)
    rig.crash()
    if trouble == "another user":
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "elsewhere"))
    export = Export(rig.cache, disk)
    assert rig.stats()["objects"] == 255
    await assert_true(export, disk, [0])


async def test_after_a_clean_stop_any_user_starts_with_no_comparison(
    rig, disk, monkeypatch, tmp_path
):
    export = Export(rig.cache, disk)
    await export.read(0, MIB, False)
    export.close()
    rig.restart()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "elsewhere"))
    disk.read_bytes = 0
    Export(rig.cache, disk)
    assert (rig.stats()["objects"], disk.read_bytes) == (256, 0)


def _failing(*_):
    raise DeviceError("the journal cannot be written")


async def test_a_flush_that_fails_in_the_background_is_told_and_empties_the_cache(
    rig, disk, clock, monkeypatch
):
    def fail_once(**_):
        if failures:
            raise failures.pop()

    export, failures = Export(rig.cache, disk), [OSError(errno.EIO, "lost")]
    await export.write(0, b"x" * BLOCK, False)
    monkeypatch.setattr(disk, "flush", fail_once)
    async with running(export, clock) as until:
        await until(lambda: not failures)
    disk.write(0, b"what the disk really has")
    await assert_true(export, disk, [0])
    with pytest.raises(OSError, match="lost"):
        await export.flush()
    await export.flush()


@pytest.mark.parametrize("identity", ["disk", None])
@pytest.mark.parametrize("event", ["restart", "break"])
async def test_a_write_that_lands_late_is_found(rig, disk, clock, monkeypatch, identity, event):
    monkeypatch.setattr(Disk, "identity", identity)
    disk.late_write_seconds = 1e-9
    export = Export(rig.cache, disk)
    await export.write(0, b"x" * BLOCK, False)
    if event == "restart":
        rig.crash()
        export = Export(rig.cache, disk)
    else:
        disk.on_break()
        if identity is None:
            export._upkeep._clear()
    await export.read(0, BLOCK, False)
    disk.write(0, b"late")
    async with running(export, clock) as until:
        await until(lambda: not export._intents.noted.numbers)
    await assert_true(export, disk, [0])


async def test_a_trim_costs_by_what_is_cached(rig, disk, monkeypatch):
    export, removed = Export(rig.cache, disk), []
    for at in (0, GIB - BLOCK, GIB, 500 * GIB, 501 * GIB):
        await export.write(at, b"x" * BLOCK, False)
    export.close()
    rig.restart()
    export, unlink = Export(rig.cache, disk), rig.cache.unlink
    monkeypatch.setattr(rig.cache, "unlink", lambda *key: removed.append(key) or unlink(*key))
    await export.trim(GIB, 2 * GIB)
    await export.trim(499 * GIB, 2 * GIB)
    assert (len(removed), rig.stats()["objects"]) == (2, 3)
    await assert_true(export, disk, [GIB, 500 * GIB])


async def test_the_first_release_s_blocks_and_note_are_taken_over(rig, disk):
    copies = Copies(rig.cache)
    for block in (0, 1, 256, 257):
        copies.keep(key_of(block), disk.read(block * BLOCK, BLOCK))
    copies.remember(disk.identity, changed_ns=0, lease_ns=0, dirty=[1])
    disk.write(MIB, b"lost to the cache")
    rig.restart()
    export = Export(rig.cache, disk)
    assert rig.stats()["objects"] == 3
    await export.trim(0, BLOCK)
    disk.read_bytes = 0
    await assert_true(export, disk, [0, BLOCK, MIB, MIB + BLOCK])
    assert disk.read_bytes == 2 * BLOCK
    copies = Copies(rig.cache)
    copies.remember(disk.identity, changed_ns=0, lease_ns=0, shift=40, dirty=[0])
    Export(rig.cache, disk)
    assert (rig.stats()["objects"], copies.is_ordered) == (0, True)


async def test_a_slow_write_keeps_the_next_off_the_loop(rig, disk, monkeypatch):
    times = iter([0, 0, 0, 0, 0.2, 1, 5, 5, 5])
    monkeypatch.setattr(writes, "monotonic", lambda: next(times))
    export = Export(rig.cache, disk)
    await export.write(0, bytes(BLOCK), False)
    assert [export.writes.write_now(0, bytes(BLOCK), False) for _ in range(3)] == [
        True,
        False,
        True,
    ]
