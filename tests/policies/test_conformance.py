"""The promises, under every policy."""

import threading
from random import Random

import pytest

from tests.interrupting import Interrupter
from tests.model import BriefModel, Model
from tests.rig import DIRECTORY, FILE, value_of
from zcachefs import NoSpaceError
from zcachefs.text.units import KIB, MIB

SMALL, LARGE, CHUNKED = 200, 5000, 50_000


@pytest.mark.sampled
@pytest.mark.parametrize("kind", [Model, BriefModel])
def test_agrees_with_a_dict_through_eviction_gc_and_restarts(rig, kind, full):
    model = kind(rig, seed=1)
    for _ in range(20 if full else 3):
        for number in range(1100):
            model.step()
            if full or number % 10 == 0:
                rig.check_invariants()
        rig.settle()
        model.verify_listings()
        before = model.verify_all()
        rig.restart()
        assert model.verify_all() == before
    assert rig.stats()["zone_resets"] > 30
    assert model.hits > 300


@pytest.mark.parametrize("size", [0, 1, SMALL, 2030, LARGE, 8 * KIB, 8 * KIB + 1, CHUNKED])
def test_a_value_can_be_read_at_once_and_after_a_stop(rig, size):
    name = bytes(range(1, 256))
    rig.set(name, value_of("v", size))
    assert rig.get(name) == value_of("v", size)
    rig.restart()
    assert rig.get(name) == value_of("v", size)
    assert rig.stats()["objects"] == 1


@pytest.mark.sampled
def test_a_clean_stop_of_a_full_cache_loses_nothing(rig):
    rig.churn(6 * MIB, 400)
    rig.churn(6 * MIB, 7000)
    rig.churn(MIB // 3, 400)
    names = rig.names()
    assert len(names) > 500
    rig.restart()
    assert rig.names() == names


def test_a_restart_with_other_ram_loses_nothing(make_rig, variant):
    rig = make_rig(variant, ram_bytes=4 * MIB)
    rig.churn(300 * KIB, 300)
    names = rig.names()
    for ram_bytes in (MIB, 256 * MIB):
        rig.restart(ram_bytes=ram_bytes)
        assert rig.names() == names


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("old", "new"),
    [(SMALL, SMALL), (SMALL, LARGE), (LARGE, SMALL), (CHUNKED, SMALL), (SMALL, None)],
)
def test_old_versions_stay_away_while_the_new_ones_age_out(rig, old, new):
    names = [b"key%d" % number for number in range(40)]
    for name in names:
        rig.set(name, value_of("old", old))
        assert rig.get(name) == rig.get(name) == value_of("old", old)
    rig.churn(MIB)
    for name in names:
        rig.get(name)
        if new:
            rig.set(name, value_of("new", new))
        else:
            rig.delete(name)
    for round_number in range(12):
        assert {rig.get(name) for name in names[round_number:]} <= {None, value_of("new", new or 0)}
        rig.churn(MIB // 2, 1500 if round_number % 3 else 7000)
    assert all(rig.get(name) in (None, value_of("new", new or 0)) for name in names)


def test_an_expired_version_hides_the_one_before_it(rig):
    names = [b"key%d" % number for number in range(50)]
    for name in names:
        rig.set(name, b"old")
        rig.get(name)
    rig.churn(MIB)
    for name in names:
        rig.set(name, b"new", ttl_seconds=10)
    rig.now += 9
    assert rig.get(names[-1]) == b"new"
    rig.now += 1
    assert not any(rig.get(name) for name in names[:25])
    rig.churn(MIB)
    rig.restart()
    assert not any(rig.get(name) for name in names)
    assert not set(names) & set(rig.names())


def test_an_idle_cache_writes_nothing_and_a_barrier_little(rig):
    rig.churn(MIB)
    rig.cache.sync()
    rig.settle()
    rig.cache.sync()
    rig.device.calls.clear()
    rig.cache.sync()
    assert not rig.engine.scheduler.step()
    assert rig.device.calls == []
    before = rig.stats()["written"]
    rig.set(b"churn%d" % rig.churned, b"other")
    rig.engine.scheduler.commit_journal()
    assert rig.stats()["written"]["journal"] - before["journal"] <= 16 * KIB


def test_an_open_file_is_not_evicted(rig):
    contents = {b"small": value_of("s", SMALL), b"large": value_of("l", 150 * KIB)}
    for name, value in contents.items():
        rig.set(name, value)
    files = {name: rig.cache.open(rig.cache.root, name) for name in contents}
    rig.churn(4 * MIB, 1500)
    rig.churn(20 * MIB, 7000)
    for name, file in files.items():
        assert rig.cache.stat(rig.cache.root, name).size_bytes == len(contents[name])
        assert file.read(0, MIB) == contents[name]
        file.release()
        assert rig.get(name) == contents[name]


def test_a_file_that_lost_a_part_is_absent_as_a_whole(rig):
    size = rig.cache.max_value_bytes * 2 // 3
    count = 20 * MIB // size
    for number in range(count):
        rig.set(b"file%d" % number, value_of(number, size))
    listed = rig.names()
    assert b"file%d" % (count - 1) in listed
    assert b"file0" not in listed
    for number in range(count):
        name = b"file%d" % number
        assert (rig.cache.stat(rig.cache.root, name) is not None) == (name in listed)
        assert rig.get(name) == (value_of(number, size) if name in listed else None)


def test_the_largest_value_fits_a_full_cache_and_a_larger_one_is_refused(rig):
    rig.churn(5 * MIB, 1500)
    limit = rig.cache.max_value_bytes
    for tag in "ab":
        rig.set(b"big", value_of(tag, limit))
    with pytest.raises(NoSpaceError, match="too large"):
        rig.set(b"big", bytes(limit + 1))
    assert rig.get(b"big") == value_of("b", limit)


def test_open_files_that_pin_everything_give_enospc_until_they_close(rig):
    files = []

    def pin_everything():
        for number in range(200):
            files.append(rig.cache.create(rig.cache.root, b"file%d" % number, FILE))
            files[-1].write(0, value_of(number, 96 * KIB))

    with pytest.raises(NoSpaceError, match="open files"):
        pin_everything()
    for number, file in enumerate(files[:-1]):
        assert file.read(0, MIB) == value_of(number, 96 * KIB)
    for file in files:
        rig.delete(file.name)
        file.release()
    rig.churn(2 * MIB, 7000)
    assert rig.get(b"churn%d" % rig.churned)


def test_directories_keep_their_keys_apart_and_list_them(rig):
    cache = rig.cache
    folders = [cache.make_directory(cache.root, b"d%d" % number, DIRECTORY) for number in range(20)]
    for number in range(12):
        for folder in folders:
            rig.set(b"f%d" % number, folder.name * (1 + 40 * number * number), folder)
    cache.rename(cache.root, b"d0", folders[1], b"moved")
    cache.clear(folders[2])
    cache.remove_directory(folders[2])
    with pytest.raises(OSError, match="not empty"):
        cache.remove_directory(folders[3])
    rig.restart()
    moved = rig.cache.root.children[b"d1"].children[b"moved"]
    assert rig.names(moved) == sorted(b"f%d" % number for number in range(12))
    assert rig.get(b"f0", moved) == b"d0"
    assert b"d2" not in rig.cache.root.children
    assert rig.names() == []


def test_a_listing_gives_each_name_once_while_they_are_rewritten(rig):
    names = sorted(b"f%d" % number for number in range(400))
    for name in names:
        rig.set(name, value_of(name, 300))
        rig.get(name)
    random, listed = Random(1), []
    for _, name, _ in rig.cache.entries(rig.cache.root):
        listed.append(name)
        for each in (name, random.choice(names)):
            rig.set(each, value_of(each, 310))
            rig.get(each)
    assert len(listed) == len(set(listed))
    assert len(set(names) - set(listed)) <= rig.stats()["departed"]["evicted"]


def test_threads_never_read_an_older_version(make_rig, variant):
    rig = make_rig(variant, background=True, sync_interval_seconds=0.02)
    latest, failures = {}, []

    def run(number):
        random = Random(number)
        for serial in range(1, 1500):
            name = b"t%d-%d" % (number, random.randrange(200))
            rig.set(name, value_of(serial, random.choice([SMALL, 1500, LARGE, 12_000])))
            latest[name] = serial
            name = b"t%d-%d" % (random.randrange(3), random.randrange(200))
            least, value = latest.get(name, 0), rig.get(name)
            found = value and int(value[1 : value.index(b">")])
            if value and (found < least or value != value_of(found, len(value))):
                failures.append((name, found, least))

    threads = [threading.Thread(target=run, args=(number,)) for number in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert failures == []
    assert rig.stats()["hits"] > 500
    assert rig.stats()["checksum_errors"] == 0


def test_many_short_runs_lose_nothing(rig):
    for number in range(80):
        rig.set(b"key%d" % number, value_of(number, SMALL))
        rig.restart()
    assert len(rig.names()) == 80


def test_agrees_with_a_dict_while_the_room_comes_and_goes(make_rig, variant, full):
    rig = make_rig(variant, room_bytes=4 * MIB)
    model = Model(rig, seed=5)
    for round_number in range(200 if full else 9):
        for _ in range(250):
            model.step()
        rig.check_invariants()
        if round_number % 3 == 0:
            model.sync()
            rig.crash(round_number)
            model.after_crash()
        elif round_number % 3 == 1:
            rig.restart()
        model.verify_all()
        spare_bytes = model.random.choice([0, 0, 300 * KIB, 2 * MIB])
        rig.flash.room_bytes = max(sum(rig.flash.blocks) + spare_bytes, 3 * MIB)
    assert rig.stats()["write_errors"] > 0
    assert model.hits > 300


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_agrees_with_a_dict_when_each_call_is_first_interrupted(rig):
    model, interrupter = Model(rig, seed=7), Interrupter()
    threads = rig.cache.threads

    def interrupted_first(method):
        def call(*arguments):
            interrupter.call(model.random.randrange(30), threads.call, method, *arguments)
            return method(*arguments)

        return call

    for name in ("set", "get", "delete", "sync"):
        setattr(rig.cache, name, interrupted_first(getattr(rig.cache, name)))
    for _ in range(400):
        model.step()
    rig.check_invariants()
    model.sync()
    rig.crash()
    model.after_crash()
    assert interrupter.raised > 50
    assert model.hits > 50
