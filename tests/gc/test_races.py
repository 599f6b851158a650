"""Section 6 of the Z-CacheLib paper: eviction, GC and reads meeting on one region."""

import pytest

from tests.rig import Variant, value_of
from zcachefs.concurrency.locks import Lock
from zcachefs.gc.collector import Collector
from zcachefs.gc.owner import Verdict
from zcachefs.gc.pace import Pace
from zcachefs.gc.watermarks import Watermarks
from zcachefs.text.units import MIB

MIGRATING = Variant("region", {"eviction": "lru", "zdrop": "off", "region_size": "32K"})


class Owner:
    """Wants everything moved, and lets a test act just before or while it is asked."""

    def __init__(self, zone, when_appraised=None, when_asked=None):
        self.zone, self.asked = zone, []
        self.when_appraised, self.when_asked = when_appraised, when_asked

    def appraise(self, zones):
        if self.when_appraised:
            self.when_appraised()
        return [float(regions[0].zone != self.zone) for regions in zones]

    def reclaim(self, region):
        self.asked.append(region.id)
        if self.when_asked and len(self.asked) == 1:
            self.when_asked()
        return Verdict.MOVE


def collector_for(storage, owner):
    return Collector(storage, {0: owner}, Lock(), Pace(storage, [owner], leads=False))


@pytest.mark.parametrize("race", ["none", "evicted before", "evicted meanwhile", "moved before"])
def test_gc_moves_a_region_only_if_it_is_still_there(make_rig, race):
    rig = make_rig(MIGRATING)
    rig.churn(MIB, 5000)
    storage = rig.engine.storage
    first = storage.zmap.regions()[0]
    others = [region.id for region in storage.zmap.in_zone(first.zone)[1:]]
    owner = {
        "none": Owner(first.zone),
        "evicted before": Owner(first.zone, when_appraised=lambda: storage.drop(first.id)),
        "evicted meanwhile": Owner(first.zone, when_asked=lambda: storage.drop(first.id)),
        "moved before": Owner(first.zone, when_appraised=lambda: storage.move(first)),
    }[race]
    assert collector_for(storage, owner).collect()
    assert owner.asked == [first.id] * ("before" not in race) + others
    assert (rig.get(b"churn1") is None) == ("evicted" in race)
    moved_bytes = sum(storage.zmap.get(each).length for each in others)
    assert rig.stats()["written"]["gc"] == moved_bytes + first.length * ("evicted" not in race)
    rig.check_invariants()


def test_a_read_that_a_reset_overtakes_follows_the_region(make_rig):
    rig = make_rig(MIGRATING)
    rig.churn(MIB, 5000)
    storage = rig.engine.storage
    owner = Owner(storage.zmap.regions()[0].zone)
    rig.device.before_read = collector_for(storage, owner).collect
    assert rig.get(b"churn1") == value_of(b"churn1", 5000)
    assert owner.asked
    assert rig.stats()["checksum_errors"] == 0


def test_a_region_that_is_dropped_while_it_is_being_filled_takes_no_more(make_rig):
    rig = make_rig()
    rig.set(b"first", bytes(5000))
    rig.cache.sync()
    rig.set(b"second", bytes(5000))
    [region] = rig.engine.storage.zmap.regions()
    rig.engine.large.reclaim(region)
    rig.set(b"third", b"value")
    rig.restart()
    assert rig.names() == [b"third"]


def test_watermarks_are_the_paper_s_with_floors():
    assert Watermarks.of(1000, 1)[:2] == (10, 30)
    assert Watermarks.of(20, 2)[:2] == (3, 3)
