import os
import resource
import subprocess
from contextlib import suppress
from random import Random

import pytest

from tests.faulty import PowerCut
from tests.rig import Variant, value_of
from tests.running import COMMAND
from zcachefs import Cache, UsageError
from zcachefs.policies.hashes import part_of
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.records import STORE_SPACE, Record
from zcachefs.policies.registry import find_policy
from zcachefs.text.units import GIB, KIB, MIB
from zcachefs.zstorage.device import PAGE_BYTES, Geometry

SMALL = Geometry(48, 128 * KIB, 128 * KIB, max_open=6, max_active=6)
"""Its sets take some 4 MiB."""


@pytest.fixture
def rig_with(make_rig):
    return lambda **options: make_rig(Variant("hierarchical", options), SMALL)


def write(rig, count, prefix=b"key", size_bytes=380):
    names = [b"%s%d" % (prefix, number) for number in range(count)]
    for name in names:
        rig.set(name, value_of(name, size_bytes))
    return names


def held(rig, names):
    return sum(rig.get(name) is not None for name in names)


def amplification(rig, work):
    before = rig.stats()
    work()
    written = [
        rig.stats()[f"{whose}_bytes_written"] - before[f"{whose}_bytes_written"]
        for whose in ("device", "user")
    ]
    return written[0] / written[1]


def amplification_when_full(rig):
    write(rig, 12_000)
    return amplification(rig, lambda: write(rig, 3000, b"new"))


def test_fairywren_needs_four_write_zones():
    options = {each.name: each.default for each in find_policy("hierarchical").options}
    geometry = Geometry(64, MIB, MIB, max_open=5, max_active=5)
    with pytest.raises(UsageError, match="needs 4 write zones"):
        Shape.of(geometry, options)
    assert Shape.of(geometry, options | {"mode": "kangaroo"}).lanes == 1


def test_nest_packing_saves_writes(rig_with):
    nested, copied = (
        rig_with(mode="kangaroo", threshold=1, op="20%", nest=each) for each in (1, 0)
    )
    assert amplification_when_full(nested) < 0.7 * amplification_when_full(copied)


def test_the_threshold_saves_writes_by_dropping_lone_objects(rig_with):
    strict, lax = (rig_with(mode="kangaroo", op="30%", threshold=each) for each in (3, 1))
    assert amplification_when_full(strict) < 0.5 * amplification_when_full(lax)


def test_lone_objects_that_were_read_are_readmitted(rig_with):
    rig = rig_with(mode="kangaroo", op="30%", threshold=16)
    write(rig, 8000)
    read, unread = write(rig, 30, b"read"), write(rig, 30, b"unread")
    for turn in range(12):
        assert held(rig, read) == 30
        write(rig, 150, b"new%d-" % turn)
    assert held(rig, unread) == 0


def test_admission_thins_out_what_enters_the_log_of_full_sets(rig_with):
    rig = rig_with(admit="30%")
    assert held(rig, write(rig, 3000, b"early")) == 3000
    write(rig, 14_000)
    assert 60 < held(rig, write(rig, 600, b"late")[:400]) < 180


@pytest.mark.parametrize("mode", ["fairywren", "kangaroo"])
def test_a_hit_in_a_set_promotes_its_object(rig_with, mode):
    rig = rig_with(mode=mode, threshold=1, op="30%")
    read, unread = write(rig, 200, b"read"), write(rig, 200, b"unread")
    write(rig, 1500)  # They are in their sets before they are first read.
    for turn in range(16):
        held(rig, read)
        write(rig, 1000, b"new%d-" % turn)
    assert held(rig, read) > 170
    assert held(rig, unread) < 40


def test_a_larger_cold_subset_saves_writes(rig_with):
    assert amplification_when_full(rig_with()) < 0.8 * amplification_when_full(
        rig_with(cold_pages=1)
    )


def test_updates_cost_little_more_than_new_keys(rig_with):
    rig, random = rig_with(), Random(1)
    of_new_keys = amplification_when_full(rig)

    def update_a_tenth():
        for number in range(4000):
            name = b"key%d" % random.randrange(12_000) if number % 10 == 0 else b"more%d" % number
            rig.set(name, bytes(380))

    assert amplification(rig, update_a_tenth) < 1.2 * of_new_keys


def test_what_was_read_long_ago_gives_way(rig_with):
    rig = rig_with()
    old = write(rig, 10_000)
    held(rig, old)
    write(rig, 25_000, b"new")
    assert held(rig, old) < 2500


@pytest.mark.parametrize("options", [{}, {"cold_pages": 1}, {"mode": "kangaroo", "op": "10%"}])
def test_a_cache_under_half_full_loses_nothing(make_rig, options):
    rig, random = make_rig(Variant("hierarchical", options)), Random(1)
    sizes = [random.randrange(10, 700) for _ in range(9000)]
    assert 0.38 < sum(sizes) / rig.flash.geometry.capacity_bytes < 0.5
    for number, size_bytes in enumerate(sizes):
        rig.set(b"%d" % number, bytes(size_bytes))
    assert held(rig, (b"%d" % number for number in range(9000))) == 9000


def test_what_was_cleared_goes_first(rig_with):
    write(rig := rig_with(), 12_000)
    rig.cache.clear(rig.cache.root)
    assert held(rig, write(rig, 4000)) > 3900
    assert rig.stats()["objects"] < 4400


def hidden_versions(rig):
    """Keys of which a cold subset has an old version, and a hot one a new one or a tombstone."""
    names = write(rig, 7000)[:4000:10]
    for at, name in enumerate(names):
        if at % 3:
            rig.set(name, b"new", ttl_seconds=50 if at % 3 == 1 else None)
        else:
            rig.delete(name)
    write(rig, 600, b"more", 300)
    rig.cache.sync()
    assert sum(slot.hidden for slot in rig.engine.stores[1]._sets.by_region.values()) > 50
    return names


def assert_none_is_old(rig, names):
    assert {rig.get(name) for name in names} <= {None, b"new"}
    assert set(names) & set(rig.names()) == {name for name in names if rig.get(name)}


def test_a_version_in_a_cold_subset_stays_hidden_when_the_new_one_expires(rig_with):
    names = hidden_versions(rig := rig_with())
    rig.now += 60
    for turn in range(4):
        assert_none_is_old(rig, names)
        write(rig, 700, b"turn%d-" % turn, 20 if turn < 2 else 380)


def test_and_when_the_hot_subset_is_damaged(rig_with):
    names = hidden_versions(rig := rig_with())
    sets, storage = rig.engine.stores[1]._sets, rig.engine.storage
    for name in names:
        number = part_of(rig.engine.hasher.hash(1, name), sets.shape.set_count)
        slot, page = divmod(sets.index.address(number * 4) - 1, sets.shape.slot_pages)
        region = storage.zmap.get(sets.slots[slot].region)
        rig.flash.data[region.zone * SMALL.zone_size + region.offset + page * PAGE_BYTES + 48] = 0
    for turn in range(3):
        assert_none_is_old(rig, names)
        write(rig, 1000, b"turn%d-" % turn)
    assert held(rig, (b"key%d" % number for number in range(1, 4000, 10))) > 200


@pytest.mark.parametrize("is_checkpointed", [False, True])
def test_and_when_the_hot_subsets_are_lost(rig_with, is_checkpointed):
    names = hidden_versions(rig := rig_with())
    if is_checkpointed:
        rig.engine.scheduler.checkpoint()
    for slot in rig.engine.stores[1]._sets.by_region.values():
        if slot.lane == 0:
            rig.engine.storage.drop(slot.region)
    rig.engine.scheduler.commit_journal()
    for turn in range(3):
        rig.crash()
        assert_none_is_old(rig, names)
        write(rig, 500, b"turn%d-" % turn)
        rig.cache.sync()


def test_a_checkpoint_lets_the_store_work_on_and_a_crash_finds_all_of_that(rig_with):
    rig = rig_with()
    store, checkpoints = rig.engine.stores[1], rig.engine.scheduler._checkpoints
    names = write(rig, 4000)
    rig.engine.scheduler.perform(checkpoints.begin)
    assert checkpoints.is_running
    checkpoints.advance = lambda: None  # So the index is read after all of these.
    for name in names[::2]:
        rig.set(name, b"new" * 100)
    del checkpoints.advance
    rig.engine.scheduler.perform(checkpoints.finish)
    rig.engine.scheduler.perform(lambda: store.flush(stop=True))
    rig.cache.sync()
    rig.crash()
    assert all(rig.get(name) == b"new" * 100 for name in names[::2])
    assert all(rig.get(name) == value_of(name, 380) for name in names[1::2])


def test_a_lone_object_that_is_deleted_while_its_segment_leaves_stays_deleted(make_rig):
    geometry = Geometry(64, MIB, MIB, max_open=6, max_active=6)
    options = {"mode": "kangaroo", "threshold": 16, "op": "30%", "object_size": 1000}
    rig = make_rig(Variant("hierarchical", options), geometry)
    scheduler, mover = rig.engine.scheduler, rig.engine.stores[1]._mover
    names = write(rig, 36_000, size_bytes=1200)[-5000:]
    scheduler.checkpoint()
    scheduler.wake_worker = lambda: None  # So that the test takes each step.
    while not mover.migrated_bytes:
        if not scheduler.step():
            rig.set(b"%d" % rig.engine.storage.sequence.last, bytes(1200))
    for name in names:
        rig.delete(name)
    scheduler.commit_journal()
    assert mover.migrated_bytes
    rig.crash()
    assert held(rig, names) == 0


class DyingJournal:
    """The process dies just after it has told the journal of so many subsets."""

    def __init__(self, pending, count):
        self._pending, self._left = pending, count

    def __getattr__(self, name):
        return getattr(self._pending, name)

    def invalidate(self, space, *entry):
        if self._left:
            self._pending.invalidate(space, *entry)
            self._left -= space == STORE_SPACE
        if not self._left:
            raise PowerCut


def test_a_death_in_the_midst_of_a_merge_brings_back_no_old_value(make_rig):
    rig, random = make_rig(Variant("hierarchical", {}), SMALL, identity="flash"), Random(1)
    latest = {}
    for turn in range(30):
        journal = rig.engine.storage.journal
        journal.pending = DyingJournal(journal.pending, 100 + turn)
        with suppress(PowerCut):
            while True:
                name, value = b"%d" % random.randrange(4000), random.randbytes(380)
                latest.pop(name, None)
                rig.set(name, value)
                latest[name] = value
        rig.discard()
        rig.open()
        assert all(rig.get(name) in (None, value) for name, value in latest.items())
    assert held(rig, latest) > 2000


def test_no_write_waits_for_much_work(make_rig):
    geometry = Geometry(32, MIB, MIB, max_open=6, max_active=6)
    rig = make_rig(Variant("hierarchical", {"object_size": 1000}), geometry)
    rig.engine.scheduler.wake_worker = lambda: None  # So writers do only what they must.
    most_bytes = 0
    for number in range(14_000):
        before = rig.flash.written_bytes
        rig.set(b"%d" % number, bytes(1200))
        most_bytes = max(most_bytes, rig.flash.written_bytes - before)
    assert rig.stats()["written"]["gc"] > 4 * MIB
    assert most_bytes < geometry.zone_capacity


def test_an_empty_cache_pays_for_no_set(tmp_path):
    for _ in range(2):
        with Cache(tmp_path / "c", size="64G", policy="hierarchical") as cache:
            cache.set(b"key", b"value")
            assert cache.stats()["index_bytes"] < MIB
    with Cache(tmp_path / "c") as cache:
        assert cache.get(b"key") == b"value"
        assert cache.stats()["device_bytes_written"] < MIB


def test_format_refuses_an_index_that_could_never_fit(tmp_path):
    def run(size):
        return subprocess.run(
            [COMMAND, "format", tmp_path / size, f"--size={size}", "--policy=hierarchical"],
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * GIB, 2 * GIB)),
            capture_output=True,
            text=True,
        )

    assert run("256G").returncode == 0
    assert (
        "GiB of memory to index 2 TiB of 250-byte objects, and there is 2 GiB" in run("2T").stderr
    )
    assert "can have 16 TiB of sets" in run("64T").stderr
    assert os.listdir(tmp_path) == ["256G"]


def test_what_a_stop_pushes_out_of_the_sets_is_counted(rig_with):
    """The stop's checkpoint may need a zone of them, when nothing writes the buffers any more."""
    rig = rig_with()
    store = rig.engine.stores[1]
    record = Record(
        1, rig.engine.hasher.hash(1, b"key"), b"key", b"value", rig.engine.sequence.take()
    )
    store.flush(stop=True)
    with rig.engine.lock:
        assert not store._readmit(record)
    assert not any(batch.count for batch in store._batches)
