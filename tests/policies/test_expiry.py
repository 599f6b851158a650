"""Promise 6: what has expired is garbage, without being read."""

from dataclasses import replace
from random import Random

import pytest

from tests.rig import GEOMETRY, REGION, Variant, value_of
from zcachefs.policies.lifetimes import Lifetimes
from zcachefs.policies.small import store as small_store
from zcachefs.text.units import MIB
from zcachefs.zstorage.device import Geometry

SETGROUP, SETS = Variant("setgroup", {}), Variant("setgroup", {"layout": "sets"})
KINDS = [(REGION, 300), (REGION, 4000), (REGION, 30_000), (SETGROUP, 4000)]
KINDS += [(SETGROUP, 300), (SETS, 300)]
each_kind = pytest.mark.parametrize(("variant", "size"), KINDS, ids=str)


def stream(rig, total_bytes, size, ttl_seconds=0.05):
    """At 10 MiB a second."""
    for _ in range(total_bytes // size):
        rig.streamed = getattr(rig, "streamed", 0) + 1
        rig.set(b"brief%d" % rig.streamed, bytes(size), ttl_seconds=ttl_seconds)
        rig.now += size / (10 * MIB)


@pytest.mark.sampled
@each_kind
@pytest.mark.parametrize("interleaved", [False, True])
def test_long_lived_values_outlast_a_stream_of_brief_ones(make_rig, variant, size, interleaved):
    rig = make_rig(variant, replace(GEOMETRY, max_active=7))
    names = [b"keep%d" % number for number in range(2 * MIB // size)]
    for number, name in enumerate(names):
        rig.set(name, value_of(name, size), ttl_seconds=3600 * (number % 2))
        stream(rig, 3 * size * interleaved, size)
    stream(rig, 14 * MIB, size)
    assert sum(rig.get(name) == value_of(name, size) for name in names) > 0.95 * len(names)
    assert rig.stats()["written"]["gc"] == 0


def test_a_listing_misses_no_key_that_is_sorted_out_of_a_buffer_meanwhile(make_rig, monkeypatch):
    rig = make_rig(SETGROUP, Geometry(64, MIB, MIB), ram_bytes=4 * MIB)
    stream(rig, 6 * MIB, 1000)
    names = [b"keep%d" % number for number in range(3000)]
    for name in names:
        rig.set(name, bytes(10))
    slices_of, written_bytes = small_store.slices_of, rig.stats()["written"]["data"]

    def overtaken(batch):
        monkeypatch.undo()
        stream(rig, 3 * MIB, 1000)
        return slices_of(batch)

    monkeypatch.setattr(small_store, "slices_of", overtaken)
    assert set(names) <= set(rig.names())
    assert rig.stats()["written"]["data"] > written_bytes


def test_a_unit_of_work_reads_few_pages_to_sort_ttls_out(make_rig, monkeypatch):
    rig = make_rig(SETGROUP, Geometry(64, MIB, MIB), ram_bytes=16 * MIB)
    rig.churn(6 * MIB, 100)
    small, counters, reads = rig.engine.stores[1], rig.engine.counters, []
    work = small.work

    def unit():
        before = counters.device_reads
        work()
        reads.append(counters.device_reads - before)

    monkeypatch.setattr(small, "work", unit)
    for number in range(rig.churned):
        rig.set(b"churn%d" % number, bytes(100), ttl_seconds=1)
    assert sum(reads) > 5000
    assert max(reads) < 200


def test_they_outlast_interleaved_deletions_too(make_rig):
    rig, names = make_rig(), [b"keep%d" % number for number in range(3 * MIB // 4000)]
    for name in names:
        rig.set(name, value_of(name, 4000))
        for _ in range(6):
            rig.set(b"scratch", bytes(4000))
            rig.delete(b"scratch")
    assert all(rig.get(name) == value_of(name, 4000) for name in names)


@each_kind
@pytest.mark.parametrize("ending", [None, "restart", "crash"])
def test_expired_values_stop_counting_with_no_read_and_no_write(make_rig, variant, size, ending):
    rig, random = make_rig(variant), Random(1)
    ttls = [random.choice([None, 5, 60, 3600]) for _ in range(2 * MIB // size)]
    for number, ttl in enumerate(ttls):
        rig.set(b"key%d" % number, bytes(size), ttl_seconds=ttl)
    rig.cache.sync()
    if ending:
        getattr(rig, ending)()
    there = [ttl for number, ttl in enumerate(ttls) if rig.get(b"key%d" % number)]
    assert len(there) > 0.8 * len(ttls)
    started = rig.now
    for rig.now in (started, started + 3):  # Until idle buffers are written.
        rig.settle()
    rig.cache.sync()
    rig.engine.scheduler.checkpoint()  # So that none falls due by chance.
    rig.settle()
    rig.cache.sync()
    rig.device.calls.clear()
    reads = rig.stats()["device_reads"]
    for seconds in (4, 5, 60, 3600):
        rig.now = started + seconds
        stats, alive = rig.stats(), sum(not ttl or ttl > seconds for ttl in there)
        assert stats["objects"] == alive
        assert size * alive < stats["live_bytes"] < (1.01 * size + 50) * alive
        rig.settle()
        rig.cache.sync()
    assert (stats["device_reads"], rig.device.calls) == (reads, [])


@pytest.mark.parametrize("variant", [REGION, SETGROUP], ids=str)
def test_no_value_leaves_before_its_time(make_rig, variant):
    rig, random, expiries = make_rig(variant), Random(1), {}
    for number in range(3000):
        ttl = 10 ** random.uniform(-1, 4)
        rig.set(b"key%d" % number, bytes(300), ttl_seconds=ttl)
        expiries[b"key%d" % number] = rig.now + ttl
        rig.now += 0.01
    for _ in range(16):
        objects = rig.stats()["objects"]
        alive = [name for name, expiry in expiries.items() if expiry > rig.now]
        assert len(alive) <= objects <= len(alive) + 0.15 * len(expiries)
        assert all(map(rig.get, alive))
        rig.now += rig.now - 1_800_000_000


def test_a_slow_trickle_of_brief_values_is_counted_truly(make_rig):
    rig = make_rig()
    for number in range(200):
        rig.set(b"key%d" % number, b"value", ttl_seconds=1)
        rig.now += 2
        assert rig.stats()["objects"] == 0


def test_an_open_file_outlasts_its_expiry_and_then_leaves_nothing(make_rig):
    rig = make_rig()
    rig.set(b"file", value_of("f", 100_000), ttl_seconds=1)
    file = rig.cache.open(rig.cache.root, b"file")
    stream(rig, 20 * MIB, 4000)
    rig.now += 1
    assert rig.stats()["objects"] == 0
    assert file.read(0, MIB) == value_of("f", 100_000)
    file.release()
    assert rig.stats()["live_bytes"] == 0


def test_a_ttl_that_was_lifted_before_a_crash_is_lifted_from_the_chunks_too(make_rig):
    rig = make_rig()
    rig.set(b"file", value_of("f", 100_000), ttl_seconds=10)
    rig.restart()
    file = rig.cache.open(rig.cache.root, b"file")
    file.update(0)
    file.release()
    rig.cache.sync()
    rig.crash()
    rig.now += 20
    assert rig.stats()["objects"] == 1
    assert rig.get(b"file") == value_of("f", 100_000)


def test_a_key_swept_for_its_expiry_and_then_deleted_stays_away_from_an_earlier_clock(make_rig):
    rig = make_rig()
    rig.set(b"key", b"old", ttl_seconds=10)
    rig.set(b"neighbour", b"stays")
    rig.cache.sync()
    rig.engine.scheduler.checkpoint()
    rig.now += 20
    rig.churn(MIB, 4000)
    rig.delete(b"key")
    rig.cache.sync()
    rig.now -= 20
    rig.crash()
    assert (rig.get(b"key"), rig.get(b"neighbour")) == (None, b"stays")


@pytest.mark.sampled
@pytest.mark.parametrize("variant", [SETGROUP, SETS], ids=str)
@pytest.mark.parametrize("ending", [None, "restart", "crash"])
def test_a_brief_version_that_leaves_does_not_uncover_a_lasting_one(make_rig, variant, ending):
    rig, names = make_rig(variant), [b"key%d" % number for number in range(3000)]
    for name in names:
        rig.set(name, value_of("old", 300))
    for name in names[::10]:
        rig.set(name, value_of("new", 300), ttl_seconds=0.05)
        stream(rig, 6000, 300)
    rig.cache.sync()
    if ending:
        getattr(rig, ending)()
    stream(rig, 10 * MIB, 300)
    assert not any(map(rig.get, names[::10]))
    assert sum(rig.get(name) is not None for name in names[1::10]) > 250


@pytest.mark.parametrize("variant", [SETGROUP, SETS], ids=str)
def test_nor_a_lasting_version_a_brief_one(make_rig, variant):
    rig, names = make_rig(variant), [b"key%d" % number for number in range(250)]
    for name in names:
        rig.set(name, value_of("old", 300), ttl_seconds=9)
    rig.restart()  # They fill no zone, so GC never comes to theirs.
    for name in names:
        rig.set(name, value_of("new", 300))
    rig.churn(9 * MIB, 300)
    assert {rig.get(name) for name in names} == {None}


def test_a_value_that_was_written_back_is_voided_like_any_other(make_rig):
    """It may wait in the buffers while short-lived ones are flushed around it."""
    rig, names = make_rig(SETGROUP), [b"key%d" % number for number in range(60)]
    for _ in range(2):
        for name in names:
            rig.set(name, value_of("old", 300))
        rig.churn(MIB // 4, 300)
    small = rig.engine.stores[1]
    space, hasher = rig.cache.root.space, rig.engine.hasher
    for name in names:
        record = small.peek(space, hasher.hash(space, name), name)
        record.key_hash = hasher.hash(space, name)
        small._copy_if_newest(record, small._batches[0])
    rig.cache.sync()
    for name in names:
        rig.delete(name)
    rig.cache.sync()
    rig.crash()
    assert not any(map(rig.get, names))


@pytest.mark.parametrize(("bytes_a_second", "seconds"), [(100 * MIB, 10), (1024, 7936)])
def test_brief_means_sooner_than_the_device_is_written_over(make_rig, bytes_a_second, seconds):
    rig = make_rig()
    lifetimes = Lifetimes(rig.engine.storage, lambda: rig.now)
    for step in range(40):
        lifetimes.measure()
        rig.engine.storage.tick += 100_000
        rig.now += 100_000 / bytes_a_second + 1e6 * (step == 35)
    assert lifetimes.brief_ms == pytest.approx(1000 * seconds, rel=0.01)
