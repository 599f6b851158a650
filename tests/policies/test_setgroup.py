from array import array
from collections import deque
from random import Random

import pytest

from tests.rig import Variant
from zcachefs.policies.setgroup.index import GroupIndex, bits_an_entry
from zcachefs.policies.setgroup.quotients import holders
from zcachefs.policies.small.steps import finished
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import Geometry

PACKED = Variant("setgroup", {})


def with_sets(**options):
    return Variant("setgroup", {"layout": "sets", **options})


class Groups:
    """An index of the last so many groups, and their hashes."""

    def __init__(self, count):
        self.index, self.held, self.random = GroupIndex(), deque(maxlen=count), Random(count)

    def add(self, entries, *again, settles=True):
        self.held.append(sorted([*again, *(self.random.getrandbits(64) for _ in range(entries))]))
        finished(self.index.add(array("Q", self.held[-1]), 1 / self.held.maxlen))
        self.index.count_in()
        self.index.keep(len(self.held))
        while settles and self.index.has_work():
            self.index.work()

    def holders(self, key_hash):
        return holders(self.index.tables, key_hash, self.index.first)

    def assert_finds_all(self, step=1):
        for number, hashes in enumerate(self.held, self.index.first):
            assert all(number in self.holders(each) for each in hashes[::step])

    def wasted_reads(self, misses=5000):
        return [len(self.holders(self.random.getrandbits(64))) for _ in range(misses)]


@pytest.mark.parametrize("count", [40, 1000])
def test_the_index_has_few_tables_and_bits_however_many_groups(count):
    groups = Groups(count)
    for _ in range(count * 3 // 2):
        groups.add(150_000 // count)
        assert len(groups.index.tables) <= 3
    groups.assert_finds_all(step=7)
    assert 0.23 < sum(groups.wasted_reads()) / 5000 < 0.3
    assert 8 * groups.index.memory_bytes / 150_000 == pytest.approx(bits_an_entry(count), abs=0.4)


def test_the_index_follows_the_size_of_the_objects():
    groups = Groups(200)
    for entries in (20, 600, 0, 1, 50):
        for _ in range(150):
            groups.add(entries)
            assert len(groups.index.tables) <= 12
        groups.assert_finds_all(step=5)
        assert sum(groups.wasted_reads()) / 5000 < 0.36
    for _ in range(100):
        groups.add(50)
    assert 8 * groups.index.memory_bytes / 10_000 < 14


def test_a_key_in_every_group_makes_no_miss_read_them_all():
    groups, often = Groups(256), [Random(each).getrandbits(64) for each in range(50)]
    for _ in range(256):
        groups.add(0, *often)
    assert groups.holders(often[0]) == list(range(255, -1, -1))
    assert max(groups.wasted_reads()) < 20


def test_a_merge_that_is_cut_short_loses_no_entry():
    groups = Groups(4)
    for _ in range(5):
        groups.add(40_000)
    groups.add(40_000, settles=False)
    groups.index.work()
    assert len(groups.index.tables) == 3
    groups.assert_finds_all(step=11)
    state, blobs = groups.index.snapshot()
    groups.index = GroupIndex()
    groups.index.restore(state, iter(blobs))
    groups.index.keep(4)
    groups.assert_finds_all(step=11)
    groups.add(40_000)
    groups.assert_finds_all(step=11)
    assert [each.count for each in groups.index.tables] == [pytest.approx(160_000, rel=0.05)]


@pytest.mark.parametrize("ttl_share", [0, 0.4])
def test_one_group_has_most_of_the_buffers_and_all_keep_within_them(make_rig, ttl_share):
    rig, random = make_rig(PACKED, Geometry(64, MIB, MIB, max_open=6, max_active=6)), Random(1)
    store, buffer_bytes = rig.engine.stores[1], rig.stats()["details"]["buffer_bytes"]
    rig.engine.scheduler.wake_worker = lambda: None  # So writers do only what they must.
    most_bytes = 0
    for number in range(12_000):
        rig.set(b"%d" % number, bytes(500), ttl_seconds=5 if random.random() < ttl_share else None)
        most_bytes = max(most_bytes, sum(batch.end for batch in store._batches))
    assert 0.8 * buffer_bytes < most_bytes <= buffer_bytes < MIB
    least_share = 0.25 if ttl_share else 0.8
    assert 12_000 * 530 / (rig.stats()["details"]["set_groups"] + 1) > least_share * buffer_bytes


def test_expired_keys_that_are_written_again_leave_the_others_counted(make_rig):
    rig = make_rig(PACKED)
    for _ in range(3):
        for number in range(6000):
            if number % 3 == 0:
                rig.set(b"%d" % number, bytes(100), ttl_seconds=86_400)
            elif not rig.get(b"%d" % number):
                rig.set(b"%d" % number, bytes(100))
        assert rig.stats()["objects"] == pytest.approx(6000, rel=0.05)
        rig.now += 2 * 86_400
        assert rig.stats()["objects"] == pytest.approx(4000, rel=0.05)


def test_a_group_that_fails_after_it_was_indexed_leaves_the_others_found(make_rig):
    rig = make_rig(PACKED)
    rig.churn(MIB)
    pools = rig.engine.stores[1]._pools

    def fail(*_):
        del pools.add
        raise MemoryError

    pools.add = fail
    with pytest.raises(MemoryError):
        rig.churn(MIB)
    failed = rig.churned
    rig.churn(MIB)
    assert all(rig.get(b"churn%d" % number) for number in range(1, failed))


def test_setgroup_writes_nothing_for_deletes_of_absent_keys(make_rig):
    rig = make_rig(PACKED)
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
    rig = make_rig(PACKED)
    for size, owner in ((1000, 1), (7000, 0), (1000, 1)):
        rig.churn(10 * MIB, size)
        regions = rig.engine.storage.zmap.regions()
        assert sum(each.length for each in regions if each.owner == owner) > 5.5 * MIB


def test_a_postponed_flush_fills_the_sets_better(make_rig):
    def fill_rate(delay):
        rig, random = make_rig(with_sets(queue="off", delay=delay)), Random(1)
        for number in range(30_000):
            rig.set(b"%d" % number, bytes(random.randrange(500)))
        return rig.stats()["details"]["fill_rate"]

    assert fill_rate(1000) > fill_rate(0) + 0.05


def test_the_index_cache_saves_reads_of_filters(make_rig):
    def reads_a_miss(share):
        rig = make_rig(with_sets(index_cache=share))
        rig.churn(8 * MIB, 200)
        before = rig.stats()["device_reads"]
        assert not any(rig.get(b"absent%d" % number) for number in range(1000))
        return (rig.stats()["device_reads"] - before) / 1000

    assert reads_a_miss("100%") < reads_a_miss("0%") / 2


def test_cooling_forgets_hits_of_long_ago(make_rig):
    def written_back(cooling):
        rig = make_rig(with_sets(cooling=cooling, hotness="100%", index_cache="0%"))

        def churn_until(turnovers):
            while rig.engine.storage.tick < turnovers * rig.engine.storage.capacity_bytes:
                rig.churn(64 * KIB, 1000)

        churn_until(1.8)
        for number in range(40):
            rig.set(b"once%d" % number, b"value")
        churn_until(2.2)  # Just after a cooling, however rare they are.
        assert sum(rig.get(b"once%d" % number) is not None for number in range(40)) > 35
        churn_until(3)
        return sum(rig.get(b"once%d" % number) is not None for number in range(40))

    assert written_back("10%") < 5 < 30 < written_back("100%")
