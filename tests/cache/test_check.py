from contextlib import suppress
from copy import deepcopy
from itertools import count
from random import Random

import pytest

from tests.faulty import FaultyDevice, PowerCut
from tests.rig import value_of
from zcachefs.text.units import MIB
from zcachefs.zstorage.metalog import find_log


def log_of(rig):
    return find_log(FaultyDevice(rig.flash), rig.superblock)


def test_a_sound_cache_has_no_problems_and_is_left_untouched(rig):
    rig.churn(3 * MIB)
    objects = rig.stats()["objects"]
    rig.cache.close()
    before = bytes(rig.flash.data)
    report = rig.check()
    assert (report.problems, report.stopped_cleanly, report.objects) == ([], True, objects)
    assert report.verified_bytes > MIB
    assert rig.flash.data == before


def test_damage_to_a_value_is_located_and_priced(rig):
    for name in (b"first", b"second", b"third"):
        rig.set(name, value_of(name, 5000))
    rig.cache.close()
    at = rig.flash.data.index(b"<second><second>")
    rig.flash.data[at] ^= 1
    [problem] = rig.check().problems
    assert problem.startswith(f"zone {at // rig.flash.geometry.zone_size}, region")
    assert "up to 1 of its values" in problem


def test_damaged_metadata_is_reported_and_then_repaired(rig):
    rig.set(b"key", b"value")
    rig.cache.close()
    for anchor in rig.superblock.anchors:
        for offset in (100, 4200):
            rig.flash.data[anchor * rig.flash.geometry.zone_size + offset] ^= 1
    problems = rig.check().problems
    assert [("superblock" in each, "metadata log" in each) for each in problems] == [
        (True, False),
        (True, False),
        (False, True),
    ]
    rig.open()
    assert rig.get(b"key") == b"value"
    rig.discard()
    assert rig.check().problems == []


def test_damage_to_the_last_frame_of_a_finished_checkpoint_is_reported(rig):
    rig.set(b"key", b"value")
    rig.cache.close()
    _, zone, offset = log_of(rig).places[-1]
    rig.flash.data[zone * rig.flash.geometry.zone_size + offset + 100] ^= 1
    [problem] = rig.check().problems
    assert problem.startswith(f"zone {zone}: a page of the metadata log")


@pytest.mark.parametrize("zoned", [False, True])
@pytest.mark.parametrize("changed", [False, True])
def test_what_a_power_cut_tore_during_a_stop_is_no_problem(make_rig, zoned, changed):
    rig, random, torn_stops = make_rig(zoned=zoned), Random(1), 0
    for calls in count():
        rig.restart()
        if changed:
            rig.set(b"key", b"value")
        rig.device.calls_until_cut = calls
        with suppress(PowerCut):
            rig.cache.close()
            break
        rig.discard()
        before = rig.flash
        for _ in range(20):
            rig.flash = deepcopy(before)
            rig.flash.cut_power(random)
            assert rig.check().problems == []
            log = log_of(rig)
            torn_stops += log.stopped and bool(log.repaired)
        rig.open()
    assert torn_stops


def test_lost_metadata_is_said_to_cost_everything(rig):
    rig.cache.close()
    rig.flash.data[: 2 * rig.flash.geometry.zone_size] = bytes(2 * rig.flash.geometry.zone_size)
    [problem] = rig.check().problems
    assert "will empty the cache" in problem
