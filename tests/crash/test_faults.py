"""Promise 4, and what a failing device does to the others."""

import errno
import math
from contextlib import suppress
from random import Random

import pytest

from tests.faulty import Fault
from tests.model import Model
from tests.rig import value_of
from zcachefs import DeviceError, NoSpaceError
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.zones import Group


def damage(rig, random):
    """Flip a bit or zero a page in something written, as often in metadata as in data."""
    zones = rig.engine.storage.zones
    pointers = rig.flash.pointers
    groups = random.choice([(Group.METADATA,), (Group.READ, Group.WRITE)])
    zone = random.choice([zone for group in groups for zone in zones.of(group) if pointers[zone]])
    at = zone * rig.flash.geometry.zone_size + random.randrange(pointers[zone])
    if random.random() < 0.5:
        rig.flash.data[at] ^= 1 << random.randrange(8)
    else:
        at -= at % PAGE_BYTES
        rig.flash.data[at : at + PAGE_BYTES] = bytes(PAGE_BYTES)


def test_flipped_bits_and_zeroed_pages_cost_only_misses(rig, full, caplog):
    model = Model(rig, seed=2)
    rig.churn(MIB, 1500)
    for round_number in range(1000 if full else 30):
        for operation in [model.set] * 25 + [model.delete, model.get, model.churn] * 4:
            operation()
        model.sync()
        if round_number % 3:
            rig.cache.close()
        rig.discard()
        damage(rig, model.random)
        rig.open()
        model.verify_all()
        rig.check_invariants()
    assert model.hits > 300
    assert "starting empty" not in caplog.text


@pytest.mark.sampled
def test_a_damaged_newest_version_does_not_uncover_the_old(rig):
    names = [b"key%d" % number for number in range(100)]
    for tag in ("old", "new"):
        for name in names:
            rig.set(name, value_of(tag, 300))
            rig.get(name)
        rig.churn(MIB + MIB // 2)
    rig.restart()
    assert b"<new>" in rig.flash.data
    rig.flash.data[:] = rig.flash.data.replace(b"<new>", b"<bad>")
    for _ in range(6):
        assert {rig.get(name) for name in names} <= {None, value_of("new", 300)}
        rig.churn(MIB)
    assert rig.stats()["checksum_errors"] > 0


@pytest.mark.parametrize(("effect", "counter"), [("fail", "read"), ("corrupt", "checksum")])
def test_a_bad_read_is_a_miss_a_counter_and_one_log_line(rig, caplog, effect, counter):
    names = [b"key%d" % number for number in range(20)]
    for name in names:
        rig.set(name, value_of(name, 5000))
    rig.cache.sync()
    rig.device.faults.append(Fault("read", effect, times=5))
    assert [rig.get(name) for name in names].count(None) == 5
    assert rig.stats()[f"{counter}_errors"] == 5
    assert len(caplog.records) == 1


@pytest.mark.sampled
@pytest.mark.parametrize("zoned", [False, True])
@pytest.mark.parametrize("effect", ["fail", "tear"])
def test_a_failed_write_retires_its_zone_and_loses_nothing(make_rig, variant, zoned, effect):
    rig = make_rig(variant, zoned=zoned)
    rig.set(b"before", value_of("b", 5000))
    rig.cache.sync()
    [zone] = rig.engine.storage.zones.of(Group.WRITE)
    rig.device.faults.append(Fault("write", effect, zone, times=math.inf))
    rig.set(b"after", value_of("a", 20_000))
    rig.restart()
    assert (rig.get(b"before"), rig.get(b"after")) == (value_of("b", 5000), value_of("a", 20_000))
    rig.churn(12 * MIB, 7000)
    assert rig.engine.storage.zones.groups[zone] is Group.RETIRED
    assert ("write", zone) not in rig.device.calls


@pytest.mark.parametrize(
    ("calls", "code"),
    [(["write"], errno.ENOSPC), (["write", "flush", "reset", "read"], errno.ENODEV)],
    ids=["full", "gone"],
)
def test_while_writes_fail_nothing_is_stale_and_afterwards_they_work(rig, calls, code):
    rig.churn(9 * MIB, 3000)
    for number in range(30):
        rig.set(b"key%d" % number, value_of("old", 200 * number + 10))
    rig.cache.sync()
    rig.device.faults += [Fault(call, times=math.inf, code=code) for call in calls]
    with pytest.raises(NoSpaceError if code == errno.ENOSPC else DeviceError, match="cannot"):
        rig.churn(4 * MIB, 3000)
    for number in range(30):
        with suppress(DeviceError):
            rig.set(b"key%d" % number, b"new")
        assert rig.get(b"key%d" % number) in (None, b"new")
    with pytest.raises(DeviceError):
        rig.cache.sync()
    rig.device.faults.clear()
    rig.set(b"later", value_of("l", 5000))
    rig.cache.sync()
    rig.crash()
    assert rig.get(b"later") == value_of("l", 5000)
    assert {rig.get(b"key%d" % number) for number in range(30)} <= {None, b"new"}
    rig.churn(9 * MIB, 3000)
    assert rig.engine.storage.zones.of(Group.RETIRED) == []


@pytest.mark.sampled
@pytest.mark.parametrize("zoned", [False, True])
def test_passing_faults_at_random_points_never_leave_an_old_value(make_rig, variant, zoned, full):
    rig, random = make_rig(variant, zoned=zoned), Random(3)
    latest = {}
    for serial in range(300 if full else 25):
        call = random.choice(["write", "write", "flush", "reset"])
        code = random.choice([errno.EIO, errno.ENOSPC])
        effect = random.choice(["fail", "tear"]) if call == "write" else "fail"
        # Few enough to leave the cache some zones: each fault may retire one.
        times = random.choice([1, 3, 8]) if len(rig.engine.storage.zones.failed) < 5 else 0
        rig.device.faults.append(Fault(call, effect, None, random.randrange(12), times, code))
        for number in range(150):
            name = b"key%d" % random.randrange(300)
            latest[name] = value_of(f"{serial}.{number}", random.choice([100, 1500, 6000, 9000]))
            with suppress(DeviceError):
                rig.set(name, latest[name])
                if number % 40 == 0:
                    rig.cache.sync()
        rig.device.faults.clear()
        rig.cache.sync()
        if serial % 2:
            rig.crash(serial)
        rig.check_invariants()
        assert all(rig.get(name) in (None, value) for name, value in latest.items())
    assert rig.stats()["hits"] > 50


def test_a_stop_that_cannot_save_its_invalidations_empties_the_cache(rig):
    rig.set(b"key", value_of("old", 5000))
    rig.cache.sync()
    rig.delete(b"key")
    rig.device.faults.append(Fault("write", times=math.inf, code=errno.ENOSPC))
    with pytest.raises(NoSpaceError):
        rig.cache.close()
    rig.open()
    assert rig.get(b"key") is None


def test_a_journal_damaged_beyond_repair_empties_the_cache(rig, caplog):
    rig.set(b"key", value_of("old", 5000))
    rig.engine.scheduler.checkpoint()
    [zone] = [each for each in rig.superblock.anchors if each in rig.device.active]
    at = zone * rig.flash.geometry.zone_size + rig.device.zones[zone].written
    rig.delete(b"key")
    rig.cache.sync()
    rig.engine.journal.commit(even_if_empty=True)
    rig.flash.data[at : at + 8 * KIB] = bytes(8 * KIB)
    rig.crash()
    assert rig.get(b"key") is None
    assert "starting empty" in caplog.text
