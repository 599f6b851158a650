"""What needs a clock or a device that the test drives. tests/api has the rest."""

import math

import pytest

from tests.faulty import Fault
from tests.rig import value_of
from zcachefs import DeviceError
from zcachefs.cache.keyspace import Keyspace
from zcachefs.cache.modes import Writer

LARGE = value_of("large", 100_000)


def keys_of(rig):
    return Keyspace(rig.cache, rig.cache.root)


def test_touch_sets_the_expiry_and_the_others_keep_it(rig):
    keys = keys_of(rig)
    values = {b"saved": b"1", b"large": LARGE, b"later": b"1", b"counted": b"1", b"swapped": b"1"}
    for name, value in values.items():
        keys.add(name, value, 10_000)
    rig.now += 9
    for name, ttl_ms in ((b"saved", 0), (b"large", 0), (b"later", 5000)):
        assert keys.touch(name, ttl_ms)
    assert keys.incr(b"counted", 1) == 2
    assert (keys.swap(b"swapped", b"0", b"2"), keys.swap(b"swapped", b"1", b"2")) == (False, True)
    rig.restart()
    rig.now += 2
    assert [rig.get(name) for name in values] == [b"1", LARGE, b"1", None, None]
    rig.now += 4
    assert [rig.get(name) for name in values] == [b"1", LARGE, None, None, None]


def test_a_value_that_was_streamed_out_still_dies_on_time(make_rig):
    rig = make_rig()
    keys_of(rig).add(b"key", LARGE, 10_000)
    rig.cache.sync()
    keys_of(rig).open(b"key").close()
    rig.now += 60
    assert rig.stats()["live_bytes"] == 0


def test_a_draft_that_the_device_fails_takes_the_old_value_along(make_rig):
    rig = make_rig()
    rig.set(b"key", b"old")
    rig.device.faults.append(Fault("write", times=math.inf))
    draft = keys_of(rig).draft(b"key", 0)
    with pytest.raises(DeviceError):
        draft.write(LARGE * 10)
    draft.close()
    rig.device.faults.clear()
    assert (rig.get(b"key"), rig.stats()["live_bytes"]) == (None, 0)


def test_clear_survives_a_power_cut(rig):
    inner = rig.cache.make_directories([b"a", b"b"], Writer())
    for folder in (rig.cache.root, inner):
        rig.set(b"small", b"1", folder)
        rig.set(b"large", LARGE, folder)
    rig.restart()
    keys_of(rig).clear()
    rig.crash()
    assert rig.names() == rig.names(rig.cache.directory_at([b"a", b"b"])) == []
