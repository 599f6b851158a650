"""Writers go on while the cache checkpoints, flushes and collects."""

import threading
from contextlib import suppress
from itertools import count
from types import SimpleNamespace

import pytest

from tests.model import Model
from tests.rig import DIRECTORY, Variant, value_of
from zcachefs.policies.lifetimes import Lifetimes
from zcachefs.policies.protocol import BuffersFull
from zcachefs.policies.region.scanning import records_in
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import Geometry

SETGROUP = Variant("setgroup", {})


def begin_checkpoint(rig):
    rig.engine.scheduler._checkpoints.begin()
    assert rig.engine.journal.successor


@pytest.mark.parametrize("finished", [False, True])
def test_what_happens_during_a_checkpoint_is_in_either_log(
    make_rig, variant, finished, monkeypatch
):
    rig = make_rig(variant, Geometry(16, MIB, MIB), ram_bytes=2 * MIB)
    model = Model(rig, seed=6)
    rig.churn(15 * MIB, 50_000)
    for round_number in range(2):
        with monkeypatch.context() as patch:
            patch.setattr(rig.engine.scheduler._checkpoints, "advance", lambda: None)
            begin_checkpoint(rig)
            resets = rig.stats()["zone_resets"]
            for operation in [model.set] * 40 + [model.delete] * 10:
                operation()
            rig.churn(4 * MIB, 50_000)
            model.sync()
        assert rig.engine.journal.successor
        assert rig.stats()["zone_resets"] > resets
        if finished:
            rig.settle()
            assert not rig.engine.journal.successor
        rig.crash(round_number)
        model.after_crash()
        assert rig.get(b"churn%d" % rig.churned)
        rig.check_invariants()


def test_directories_that_change_before_a_checkpoint_has_written_them(make_rig):
    def tree():
        folders = rig.engine.tree.by_id.values()
        return {(each.parent and each.parent.id, each.encode()) for each in folders}

    rig = make_rig()
    cache, root = rig.cache, rig.cache.root
    a, b, c, d, e = (cache.make_directory(root, b"%c" % name, DIRECTORY) for name in b"abcde")
    cache.rename(root, b"a", b, b"a")  # Under a younger one.
    rig.set(b"key", b"value", e)
    cache.sync()
    begin_checkpoint(rig)
    cache.rename(b, b"a", root, b"a")
    cache.rename(root, b"b", a, b"b")
    cache.remove_directory(c)
    cache.rename(root, b"d", root, b"c")
    cache.rename(root, b"c", cache.make_directory(root, b"new", DIRECTORY), b"d")
    cache.clear(e)
    before = tree()
    rig.settle()
    assert not rig.engine.journal.successor
    rig.crash()
    assert tree() == before
    assert rig.cache.root.children[b"new"].children[b"d"].id == d.id
    assert rig.stats()["objects"] == 0


@pytest.mark.parametrize("call", ["flush", "reset"])
def test_a_writer_does_not_wait_for_a_slow_device_call(make_rig, call):
    """The call returns only once more has been written than the buffers hold."""
    rig = make_rig(
        geometry=Geometry(12, 8 * MIB, 8 * MIB), background=True, sync_interval_seconds=0
    )
    inside, written, waits = threading.Event(), threading.Event(), []
    original = getattr(rig.device, f"_{call}")

    def slow(*arguments):
        if not inside.is_set():
            inside.set()
            waits.append(written.wait(20))
        original(*arguments)

    rig.set(b"first", b"A cache's first key waits for a barrier, to note its mode.")
    setattr(rig.device, f"_{call}", slow)
    while not inside.is_set():
        rig.churn(100_000, 100_000)
    rig.churn(2 * MIB, 100_000)
    written.set()
    rig.cache.sync()
    assert waits == [True]


def test_the_turn_is_offered_often_while_a_zone_of_tiny_values_is_sifted(make_rig, monkeypatch):
    rig = make_rig(geometry=Geometry(16, 4 * MIB, 4 * MIB), ram_bytes=16 * MIB)
    rig.churn(2 * MIB, 100)
    rig.cache.sync()
    storage, sifted = rig.engine.storage, [0]
    env = SimpleNamespace(storage=storage, hasher=rig.engine.hasher)

    def wanted(space, key_hash, version):
        sifted[-1] += 1
        return False

    monkeypatch.setattr(storage.turn, "offer", lambda: sifted.append(0))
    for region in storage.zmap.regions():
        list(records_in(env, region, wanted=wanted))
    assert sum(sifted) == rig.churned
    assert max(sifted) < 200


def test_once_a_sync_has_returned_an_idle_cache_evicts_nothing(make_rig):
    rig = make_rig(background=True, sync_interval_seconds=0)
    rig.churn(9 * MIB, 7000)
    for _ in range(20):
        rig.churn(30 * KIB, 7000)
        rig.cache.sync()
        objects = rig.stats()["objects"]
        rig.cache.sync()
        assert rig.stats()["objects"] == objects
    assert objects < rig.churned


def half_flushed(make_rig):
    """With a set-group partly on the device, and no worker but the test."""
    rig = make_rig(SETGROUP, Geometry(64, MIB, MIB), ram_bytes=16 * MIB)
    rig.engine.scheduler.wake_worker = lambda: None
    small = rig.engine.stores[1]
    while not rig.stats()["written"]["data"]:
        rig.churn(40 * KIB, 500)
        rig.engine.scheduler.step()
    assert small.has_work()
    return rig


def test_a_barrier_that_writers_prolong_does_not_run_out_of_zones(make_rig, monkeypatch):
    def fill_the_buffers(_):
        """As other threads may, after each of the barrier's writes."""
        with suppress(BuffersFull), engine.lock:
            while True:
                record = keys.record(space, b"other%d" % next(numbers), bytes(15_000))
                record.version = engine.sequence.take()
                engine.large.put(record)

    rig, numbers = make_rig(), count()
    engine, keys, space = rig.engine, rig.cache._keys, rig.cache.root.space
    rig.churn(9 * MIB, 7000)
    for round_number in range(20):
        names = [b"%d.%d" % (round_number, number) for number in range(round_number + 1)]
        for name in names:
            rig.write_file(name, value_of(name, 15_000 if name.endswith(b"0") else 100))
        with monkeypatch.context() as patch:
            patch.setattr(Lifetimes, "measure", fill_the_buffers)
            fill_the_buffers(None)
            engine.scheduler.barrier()
        assert engine.storage.zones.empty
    rig.crash()
    assert all(rig.get(name) for name in names)
    rig.check_invariants()


def test_a_writer_that_outruns_a_set_group_s_flush_waits_a_unit_at_a_time(make_rig):
    rig, most_bytes = half_flushed(make_rig), 0
    for number in range(12_000):
        before = rig.flash.written_bytes
        rig.set(b"key%d" % number, value_of(number, 500))
        most_bytes = max(most_bytes, rig.flash.written_bytes - before)
    assert rig.stats()["details"]["set_groups"] >= 2
    assert most_bytes <= 1100 * KIB  # A group is twice that.


def test_a_writer_that_waited_for_the_worker_s_unit_does_not_do_another(make_rig, monkeypatch):
    rig = half_flushed(make_rig)
    scheduler, turn, seen = rig.engine.scheduler, rig.engine.storage.turn, []
    borrowed = turn.borrowed

    def after_the_worker(seconds):
        scheduler.step()
        seen.append(rig.engine.stores[1]._flush.progress)
        return borrowed(seconds)

    monkeypatch.setattr(turn, "borrowed", after_the_worker)
    scheduler.catch_up()
    assert seen == [rig.engine.stores[1]._flush.progress]


def test_a_set_group_that_a_checkpoint_cuts_in_two_survives_a_crash(make_rig):
    rig = half_flushed(make_rig)
    rig.set(b"churn2", b"new")
    rig.engine.scheduler.checkpoint()
    rig.settle()
    rig.cache.sync()
    rig.crash()
    assert rig.get(b"churn2") is None
    assert all(rig.get(b"churn%d" % number) for number in range(3, 2000))


def test_a_start_tells_of_no_eviction_from_before_it(rig):
    rig.churn(6 * MIB, 3000)
    rig.restart()
    assert rig.engine.departures
    told = []
    rig.cache.eviction_listeners.append(lambda: told.append(rig.engine.departures))
    rig.engine.after_work()
    assert not told
    rig.churn(6 * MIB, 3000)
    assert told
