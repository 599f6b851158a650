from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.rig import Variant, value_of
from zcachefs.policies.region.eviction import Eviction
from zcachefs.policies.table import VersionTable
from zcachefs.text.units import MIB
from zcachefs.zstorage.zmap import Region


@pytest.mark.parametrize(
    ("eviction", "kept"), [("fifo", 0), ("zlru", 200), ("adaptive", 200), ("s3fifo", 200)]
)
def test_what_is_read_again_and_again_stays(make_rig, eviction, kept):
    rig, names = make_rig(Variant("region", {"eviction": eviction})), range(200)
    for name in names:
        rig.set(b"hot%d" % name, value_of(name, 3000))
    for serial in range(8000):
        rig.set(b"cold%d" % serial, bytes(3000))
        rig.get(b"hot%d" % (serial % 200))
    assert sum(rig.get(b"hot%d" % name) == value_of(name, 3000) for name in names) == kept
    assert rig.stats()["written"]["gc"] == 0


@given(st.randoms(use_true_random=True), st.sampled_from([8, 20, 64]))
def test_the_sorted_table_agrees_with_a_dict(random, bits):
    table, model = VersionTable(), {}
    for version in range(1, 700):
        key = random.choice([0, 1, 1, 1]), random.getrandbits(bits)
        assert table.get(*key) == model.get(key, 0)
        table.add(*key, version)
        model[key] = version
    assert list(table) == sorted((*key, version) for key, version in model.items())


@pytest.mark.parametrize(("eviction", "first"), [("lru", 1), ("zlru", 2)])
def test_zlru_brings_forward_the_regions_of_zones_with_little_to_move(eviction, first):
    """The coldest region, 1, shares its zone with the two hottest, which are outside vOP."""
    regions = [Region(id, 0, zone, 0, 0) for id, zone in enumerate([7, 8, 8, 7, 7], 1)]
    usages = {each.id: SimpleNamespace(live_bytes=1, last_use=each.id) for each in regions}
    options = {"eviction": eviction, "zdrop": True, "vop": 0.6, "op": 0.07}
    order = Eviction(None, SimpleNamespace(usages=usages), options)._eviction_order(regions)
    assert (order[0].id, order[-1].id) == (first, 5)


def test_migration_that_gains_nothing_ends_in_eviction(make_rig, monkeypatch):
    monkeypatch.setattr(Eviction, "top_down_victims", lambda *_: [])
    rig = make_rig(Variant("region", {"eviction": "lru", "zdrop": "off"}))
    rig.churn(9 * MIB, 6000)
    assert rig.get(b"churn%d" % rig.churned)
    assert rig.stats()["departed"]["dropped"]
