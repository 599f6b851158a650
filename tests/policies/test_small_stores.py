"""What the small-object policies have in common, and the kernels that they share."""

from array import array
from bisect import bisect_right
from hashlib import md5
from random import Random

import pytest

from tests.rig import DIRECTORY, GEOMETRY, VARIANTS, Variant, value_of
from zcachefs.policies.hashes import LAST_HASH, hashes_of, part_of
from zcachefs.policies.small import fences, ribbon
from zcachefs.policies.small.steps import finished
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import Geometry

SMALL = [each for each in VARIANTS if each.policy != "region"]


def test_a_ribbon_holds_its_keys_and_few_others():
    random = Random(1)
    for count in (0, 1, 70, 20_000):
        hashes = array("Q", [random.getrandbits(64) for _ in range(count)])
        built = finished(ribbon.build(hashes, 6, seed=count))
        assert all(ribbon.may_hold(built, each) for each in hashes)
        assert sum(ribbon.may_hold(built, random.getrandbits(64)) for _ in range(20_000)) < 500
    assert 8 * len(built) < 6.6 * count


def test_a_ribbon_is_built_in_steps_and_as_stored_ones_were():
    random = Random(1)
    hashes = array("Q", sorted(random.getrandbits(64) for _ in range(210_000)))
    assert len(list(ribbon.build(hashes, 7, 5))) > 100
    assert md5(finished(ribbon.build(hashes, 7, 5))).hexdigest().startswith("818d8d7d1819")


@pytest.mark.parametrize("count", [1, 31, 32, 33, 2000])
def test_fences_name_the_right_page_and_seldom_another(count):
    random = Random(count)
    hashes = sorted(random.getrandbits(64) for _ in range(15 * count))
    firsts = array("Q", hashes[::15])
    built = fences.build(firsts)
    found = [fences.pages_of(built, each, each) for each in hashes]
    assert all(
        bisect_right(firsts, each) - 1 in pages for each, pages in zip(hashes, found, strict=True)
    )
    assert sum(map(len, found)) < 1.1 * len(hashes)


@pytest.mark.parametrize("variant", SMALL, ids=str)
@pytest.mark.sampled
def test_updates_and_deletes_stay_in_force_in_a_full_store(rig):
    """Through early eviction, write-back, the threshold and the DRAM tier, then a crash."""
    random, latest = Random(4), {}
    rig.churn(7 * MIB, 900)
    for serial in range(9000):
        name = b"key%d" % random.randrange(2500)
        assert rig.get(name) in (None, latest.get(name))
        if random.random() < 0.2:
            rig.cache.unlink(rig.cache.root, name)
            latest.pop(name, None)
        elif random.random() < 0.6:
            latest[name] = value_of(serial, 900)
            rig.set(name, latest[name])
            if random.random() < 0.5:
                rig.get(name)
        if serial % 3000 == 2999:
            rig.cache.sync()
            rig.crash(serial)
    assert sum(rig.get(name) == value for name, value in latest.items()) > 300


@pytest.mark.parametrize("variant", SMALL, ids=str)
def test_a_walk_over_many_directories_costs_one_pass(rig):
    cache = rig.cache
    folders = [cache.make_directory(cache.root, b"%d" % number, DIRECTORY) for number in range(200)]
    for folder in folders:
        rig.set(b"file", b"value", folder)
        rig.get(b"file", folder)
    rig.churn(2 * MIB, 900)
    before = rig.stats()["device_bytes_read"]
    assert sum(len(rig.names(folder)) for folder in folders) > 150
    assert rig.stats()["device_bytes_read"] - before < 2 * GEOMETRY.capacity_bytes


def overwrite(rig, key_count, rounds):
    for _ in range(rounds):
        for number in range(key_count):
            rig.set(b"%015d" % number, bytes(85))


def assert_counted(rig, objects):
    stats = rig.stats()
    assert stats["objects"] == pytest.approx(objects, rel=0.1)
    assert stats["live_bytes"] == pytest.approx(objects * 111, rel=0.1)


@pytest.mark.parametrize("variant", SMALL, ids=str)
@pytest.mark.sampled
def test_overwritten_and_deleted_keys_stop_counting(make_rig, variant):
    rig = make_rig(variant, Geometry(64, 512 * KIB, 512 * KIB, max_open=6, max_active=6))
    overwrite(rig, 12_000, 1)
    assert rig.stats()["objects"] == 12_000
    overwrite(rig, 12_000, 3)
    assert_counted(rig, 12_000)
    rig.restart()
    overwrite(rig, 12_000, 2)
    assert_counted(rig, 12_000)
    rig.cache.sync()
    rig.crash()
    assert_counted(rig, len(rig.names()))
    overwrite(rig, 12_000, 1)
    for number in range(0, 12_000, 2):
        rig.cache.unlink(rig.cache.root, b"%015d" % number)
        if number % 100 == 0:
            rig.settle()
    assert rig.stats()["objects"] < 9000
    rig.restart()
    assert_counted(rig, 6000)


@pytest.mark.parametrize("policy", ["setgroup", "filter"])
def test_cleared_keys_stop_counting(make_rig, policy):
    rig = make_rig(Variant(policy, {}))
    overwrite(rig, 12_000, 1)
    rig.cache.clear(rig.cache.root)
    assert rig.stats()["objects"] == 0
    overwrite(rig, 100, 1)
    rig.restart()
    assert rig.stats()["objects"] == 100


@pytest.mark.parametrize("policy", ["setgroup", "hierarchical"])
def test_a_few_keys_in_many_versions_are_counted_exactly(make_rig, policy):
    rig = make_rig(Variant(policy, {}))
    for _ in range(4):
        overwrite(rig, 300, 1)
        rig.restart()
    assert rig.stats()["objects"] == 300


@pytest.mark.parametrize("count", [1, 3, 1000, 2**32 - 1])
def test_the_parts_of_the_hashes_adjoin(count):
    assert (hashes_of(0, count)[0], hashes_of(count - 1, count)[1]) == (0, LAST_HASH)
    for part in {0, count // 2, count - 1}:
        low, high = hashes_of(part, count)
        assert part_of(low, count) == part_of(high, count) == part
        assert not part or part_of(low - 1, count) == part - 1
