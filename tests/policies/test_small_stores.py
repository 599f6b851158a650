"""What is particular to each small-object policy, and the kernels that they share."""

from array import array
from bisect import bisect_right
from hashlib import md5
from random import Random

import pytest

from tests.rig import DIRECTORY, GEOMETRY, VARIANTS, Variant, value_of
from zcachefs import UsageError
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.registry import find_policy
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


def test_setgroup_writes_nothing_for_deletes_of_absent_keys(make_rig):
    rig = make_rig(Variant("setgroup", {}))
    rig.churn(4 * MIB)
    rig.restart()
    before = rig.stats()["device_bytes_written"]
    for number in range(20_000):
        rig.delete(b"absent%d" % number)
    rig.cache.sync()
    assert rig.stats()["device_bytes_written"] == before


@pytest.mark.parametrize(("writeback", "least", "most"), [("on", 35, 40), ("off", 0, 0)])
def test_setgroup_writes_hot_objects_back(make_rig, writeback, least, most):
    rig = make_rig(Variant("setgroup", {"writeback": writeback}))
    rig.churn(8 * MIB, 1500)
    for number in range(40):
        rig.set(b"hot%d" % number, b"value")
    for _ in range(60):
        rig.churn(256 * KIB, 1500)
        kept = sum(rig.get(b"hot%d" % number) is not None for number in range(40))
    assert least <= kept <= most


def test_zones_pass_between_the_stores(make_rig):
    rig = make_rig(Variant("setgroup", {}))
    for size, owner in ((1000, 1), (7000, 0), (1000, 1)):
        rig.churn(10 * MIB, size)
        regions = rig.engine.storage.zmap.regions()
        assert sum(each.length for each in regions if each.owner == owner) > 5.5 * MIB


def test_fairywren_needs_four_write_zones():
    options = {each.name: each.default for each in find_policy("hierarchical").options}
    geometry = Geometry(64, MIB, MIB, max_open=5, max_active=5)
    with pytest.raises(UsageError, match="needs 4 write zones"):
        Shape.of(geometry, options)
    assert Shape.of(geometry, options | {"mode": "kangaroo"}).lanes == 1


def test_filter_writes_only_what_was_read(make_rig):
    rig = make_rig(Variant("filter", {}))
    for number in range(8000):
        rig.set(b"%d" % number, bytes(500))
        if number % 4 == 0:
            rig.get(b"%d" % number)
    assert [rig.get(b"%d" % number) is not None for number in range(400)] == [
        True,
        *[False] * 3,
    ] * 100
    assert rig.stats()["write_amplification"] < 0.3


def test_filter_learns_which_reads_foretell_more_and_keeps_its_model(make_rig):
    rig = make_rig(Variant("filter", {"window": "30%"}))
    for number in range(14_000):  # Even keys are read at once and no more; odd ones later, twice.
        rig.now += 0.001
        rig.set(b"%d" % number, bytes(700))
        for delay in (50, 1500) if number % 2 else (0,):
            rig.get(b"%d" % (number - delay))
    details = rig.stats()["details"]
    assert (details["classifier"], details["recall"]) == ("svm", pytest.approx(1, abs=0.05))
    assert details["precision"] > 0.9
    rig.restart()
    assert rig.stats()["details"]["classifier"] == "svm"
    assert [rig.get(b"%d" % number) is not None for number in (12_000, 12_001)] == [False, True]
