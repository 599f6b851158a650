"""Promise 6: what a full cache keeps. The rig's holds about 7 MiB."""

from random import Random

import pytest

from tests.rig import DIRECTORY, GEOMETRY, REGION, Variant, value_of
from zcachefs.policies.region.reuse import NEW, READ, RETURNED
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import Geometry

SIZE, CHUNKED = 4000, 60_000
FULL = 7 * MIB // SIZE
"""So many values fill the cache."""


def ask(rig, names, size=SIZE, write=None):
    """Read each, and write it on a miss. Returns the hit ratio."""
    hits = 0
    for name in names:
        if rig.get(name):
            hits += 1
        else:
            (write or rig.set)(name, bytes(size))
    return hits / len(names)


def keys(prefix, count):
    return [b"%s%d" % (prefix, number) for number in range(int(count))]


def present(rig, names):
    return sum(rig.cache.stat(rig.cache.root, name) is not None for name in names) / len(names)


def standing(rig, name):
    space = rig.cache.root.space
    return rig.engine.large.index.standing_for(space, rig.engine.hasher.hash(space, name))


def shuffled_passes(rig, names, count):
    random = Random(1)
    return [ask(rig, random.sample(names, len(names))) for _ in range(count)]


def skewed(rig):
    random = Random(1)
    return ask(rig, [b"zipf%d" % (6 * FULL) ** random.random() for _ in range(12 * FULL)])


PASTS = {
    "read once": lambda rig: rig.churn(9 * MIB, SIZE),
    "read often": lambda rig: shuffled_passes(rig, keys(b"old", 0.85 * FULL), 6),
    "larger than the cache": lambda rig: shuffled_passes(rig, keys(b"old", 2 * FULL), 5),
    "skewed": skewed,
}


@pytest.mark.parametrize("past", PASTS)
@pytest.mark.parametrize(
    ("size", "share", "in_passes"),
    [(SIZE, 0.3, False), (SIZE, 0.5, False), (CHUNKED, 0.3, False), (SIZE, 0.5, True)],
)
def test_a_new_working_set_is_taken_up(make_rig, past, size, share, in_passes):
    rig = make_rig(in_passes=in_passes)
    PASTS[past](rig)
    names = keys(b"new", share * 7 * MIB / size)
    assert [ask(rig, names, size) for _ in range(4)][-1] >= 0.8


def test_passes_that_are_expected_hit_from_the_second_on_and_rewrite_little(make_rig):
    rig = make_rig(in_passes=True)
    assert min(shuffled_passes(rig, keys(b"old", 2 * FULL), 4)[1:]) > 1 / 3
    skewed(rig)
    assert rig.stats()["written"]["gc"] < 0.031 * rig.stats()["user_bytes_written"]


@pytest.mark.parametrize("past", PASTS)
def test_a_new_value_has_a_fair_time_to_be_read(make_rig, past):
    rig, names, delay = make_rig(), keys(b"new", 2 * FULL), FULL // 5
    PASTS[past](rig)
    hits = 0
    for number, name in enumerate(names):
        rig.set(name, bytes(SIZE))
        hits += number >= delay and rig.get(names[number - delay]) is not None
    assert hits > 0.97 * (len(names) - delay)


def test_scratch_files_take_none_of_that_time(make_rig):
    rig, names = make_rig(), keys(b"new", 0.15 * FULL)
    skewed(rig)
    for number, name in enumerate(names):
        rig.set(name, bytes(SIZE))
        for _ in range(50 * (number % 50 == 0)):
            rig.set(b"scratch", bytes(20_000))
            rig.delete(b"scratch")
    assert present(rig, names) == 1


def test_a_longer_delay_before_the_first_read_is_learned(make_rig):
    rig, names, delay = make_rig(), keys(b"new", 4 * FULL), FULL // 2
    skewed(rig)
    hits = []
    for number, name in enumerate(names):
        rig.set(name, bytes(SIZE))
        hits.append(rig.get(names[number - delay]) is not None)
    assert sum(hits[-FULL:]) > 0.95 * FULL


@pytest.mark.sampled
def test_large_values_get_the_same_eviction_under_every_policy(make_rig, variant):
    ours, zlru = (
        skewed(make_rig(variant)),
        skewed(make_rig(Variant("region", {"eviction": "zlru"}))),
    )
    assert (ours > zlru) == ("zdrop" not in variant.options)


def test_a_scan_does_not_flush_what_is_in_use(make_rig):
    rig, hot = make_rig(), keys(b"hot", 0.4 * FULL)
    for number in range(3):
        ask(rig, hot + keys(b"gap%d-" % number, 0.1 * FULL))
    ask(rig, keys(b"scan", 2 * FULL))
    assert present(rig, hot) > 0.95


@pytest.mark.parametrize("sizes", [[SIZE], [300, SIZE, 20_000, 200_000]])
def test_without_reuse_the_oldest_go_and_nothing_is_rewritten(make_rig, sizes):
    rig, random, names, written = make_rig(), Random(1), [], [0]
    while written[-1] < 21 * MIB:
        names.append(b"%d" % len(names))
        written.append(written[-1] + (size := random.choice(sizes)))
        rig.set(names[-1], bytes(size))
    ages = dict(zip(names, (written[-1] - start for start in written), strict=False))
    assert present(rig, [name for name in names if ages[name] < 5 * MIB]) == 1
    assert present(rig, [name for name in names if ages[name] > 9 * MIB]) == 0
    assert rig.stats()["written"]["gc"] < 0.001 * written[-1]


@pytest.mark.parametrize(("reinsert", "kept"), [(0.12, 1), (0, 0)])
@pytest.mark.parametrize("size", [SIZE, 20_000])
def test_a_hit_among_cold_neighbours_is_rescued(make_rig, reinsert, kept, size):
    rig, hot = make_rig(Variant("region", {"reinsert": reinsert})), []
    for serial in range(FULL):
        rig.set(b"cold%d" % serial, bytes(SIZE))
        if serial % 100 == 0 and serial < FULL // 2:
            hot.append(b"hot%d" % serial)
            rig.set(hot[-1], value_of(hot[-1], size))
    assert all(map(rig.get, hot))
    gc_before = rig.stats()["written"]["gc"]
    ask(rig, keys(b"scan", FULL))
    assert (rig.stats()["written"]["gc"] - gc_before >= len(hot) * size // 2) == kept
    assert not kept or all(rig.get(name) == value_of(name, size) for name in hot)


@pytest.mark.parametrize("reinsert", [0.02, 0.12])
def test_rewrites_keep_to_their_share(make_rig, reinsert):
    rig = make_rig(Variant("region", {"reinsert": reinsert}))
    skewed(rig)
    stats = rig.stats()
    assert reinsert / 4 < stats["written"]["gc"] / stats["user_bytes_written"] <= 1.02 * reinsert


def test_zones_are_not_rewritten_for_no_room(make_rig):
    """All of a sudden everything is in use, and worth more than the price of a rescue."""
    rig, names = make_rig(), keys(b"key", 3 * FULL)
    ask(rig, names)
    for name in names * 2:
        rig.get(name)
    ask(rig, keys(b"new", 0.1 * FULL))
    assert rig.stats()["written"]["gc"] < GEOMETRY.zone_capacity


def test_what_was_learned_survives_a_restart(make_rig):
    rig, hot = make_rig(), keys(b"hot", 0.4 * FULL)
    for number in range(3):
        ask(rig, hot + keys(b"gap%d-" % number, 0.1 * FULL))
    rig.restart()
    ask(rig, keys(b"scan", 2 * FULL))
    assert present(rig, hot) > 0.95


def test_short_runs_add_up_to_a_history(make_rig):
    rig, hot = make_rig(), keys(b"hot", 40)
    for number in range(100):  # Each writes less than an epoch.
        assert ask(rig, hot) == (number > 0)
        ask(rig, keys(b"cold%d-" % number, 40))
        rig.restart()
    assert rig.engine.large.index.reuse.epoch > 50


@pytest.mark.parametrize("max_active", [3, 4])
def test_a_drive_with_few_active_zones_adapts_without_wasting_them(make_rig, max_active):
    geometry = Geometry(64, 192 * KIB, 128 * KIB, max_active, max_active)
    rig = make_rig(REGION, geometry, zoned=True)
    assert shuffled_passes(rig, keys(b"key", 2 * FULL), 6)[-1] > 0.25
    assert rig.stats()["live_bytes"] > 6.5 * MIB


# One history


@pytest.mark.parametrize("size", [pytest.param(SIZE, marks=pytest.mark.full), CHUNKED])
def test_a_file_is_judged_by_its_final_name_and_written_once(make_rig, size):
    ratios, written = [], []
    for temporary in (None, b"tmp"):
        rig, random, names = make_rig(), Random(1), keys(b"key", 2 * 7 * MIB / size)

        def write(name, value, rig=rig, temporary=temporary):
            rig.write_file(name, value, temporary=temporary)

        passes = [ask(rig, random.sample(names, len(names)), size, write) for _ in range(8)]
        ratios.append(sum(passes[3:]) / 5)
        written.append(rig.stats()["write_amplification"])
    assert ratios[1] > max(ratios[0] - 0.03, 0.3)
    assert written[1] < written[0] + 0.1


def test_standing_follows_a_value_through_a_miss_a_rewrite_and_a_rename(make_rig):
    rig = make_rig()
    rig.set(b"key", bytes(SIZE))
    rig.churn(9 * MIB, SIZE)
    assert (rig.cache.stat(rig.cache.root, b"key"), standing(rig, b"key")) == (None, NEW)
    rig.cache.note_miss(rig.cache.root, b"key")
    rig.write_file(b"key", bytes(SIZE), temporary=b"tmp")
    assert (standing(rig, b"key"), standing(rig, b"tmp")) == (RETURNED, NEW)
    rig.churn(MIB // 2, SIZE)
    rig.get(b"key")
    earned = standing(rig, b"key")
    assert earned >= READ
    rig.cache.unlink(rig.cache.root, b"key")
    rig.set(b"key", bytes(SIZE))
    rig.cache.rename(rig.cache.root, b"key", rig.cache.root, b"other")
    assert (standing(rig, b"other"), standing(rig, b"key")) == (earned, NEW)


def test_a_file_that_is_open_already_is_hit_too(make_rig):
    rig = make_rig()
    rig.set(b"key", bytes(SIZE))
    held = rig.cache.open(rig.cache.root, b"key", use=False)
    rig.churn(MIB // 2, SIZE)
    rig.cache.open(rig.cache.root, b"key").release()
    held.release()
    assert standing(rig, b"key") == READ


# Chunked values


@pytest.mark.sampled
@pytest.mark.parametrize("ending", [None, "restart", "crash"])
def test_a_chunked_value_counts_and_leaves_as_a_whole(rig, ending):
    random, size = Random(1), min(200_000, rig.cache.max_value_bytes)
    for number in range(200):
        ask(rig, [b"key%d" % 200 ** random.random()], size)
        if ending and number % 50 == 0:
            rig.cache.sync()
            getattr(rig, ending)()
    stats = rig.stats()
    assert stats["objects"] == len(rig.names()) > 10
    if ending != "crash":  # Which may leave chunks that have no manifest.
        assert stats["live_bytes"] < 1.01 * size * stats["objects"]


def test_a_manifest_that_is_evicted_first_does_not_cost_its_chunks(make_rig):
    rig = make_rig()
    rig.set(b"big", value_of("big", MIB))
    rig.churn(MIB, SIZE)
    rig.cache.rename(rig.cache.root, b"big", rig.cache.root, b"renamed")
    rig.cache.sync()
    space, storage = rig.cache.root.space, rig.engine.storage
    region = rig.engine.large.index.locate(
        space, rig.engine.hasher.hash(space, b"renamed")
    ).usage.region
    rig.engine.large.reclaim(storage.zmap.get(region))
    assert storage.zmap.get(region) is None
    assert rig.get(b"renamed") == value_of("big", MIB)


def test_clearing_a_directory_frees_its_chunks(rig):
    folder = rig.cache.make_directory(rig.cache.root, b"folder", DIRECTORY)
    rig.set(b"big", bytes(CHUNKED), folder)
    rig.cache.clear(folder)
    assert rig.stats()["live_bytes"] == 0


def test_staged_files_are_bounded_and_reach_the_device_at_a_barrier(make_rig):
    rig, names = make_rig(), keys(b"file", 100)
    for name in names:
        rig.write_file(name, value_of(name, 10_000))
    assert 10_000 < rig.engine.large.index.usages[0].live_bytes <= GEOMETRY.zone_capacity
    rig.cache.sync()
    rig.crash()
    assert all(rig.get(name) == value_of(name, 10_000) for name in names)
