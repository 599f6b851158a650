from random import Random

import pytest

from tests.rig import Variant
from zcachefs.policies.filter.features import Evidence
from zcachefs.policies.filter.history import CAME_BACK, History
from zcachefs.policies.filter.model import Labelled, Model
from zcachefs.text.units import MIB
from zcachefs.zstorage.device import Geometry

RULE = Variant("filter", {"classifier": "read-once"})


def write(rig, count, prefix=b"key", size_bytes=500):
    names = [b"%s%d" % (prefix, number) for number in range(count)]
    for name in names:
        rig.set(name, bytes(size_bytes))
    return names


def held(rig, names):
    return sum(rig.get(name) is not None for name in names)


@pytest.fixture
def full_rig(make_rig):
    rig = make_rig(RULE)
    write(rig, 9000, b"filler", 1000)
    return rig


def test_it_keeps_everything_while_the_device_has_room(make_rig):
    rig = make_rig(RULE)
    assert held(rig, write(rig, 10_000)) == 10_000


def test_also_when_it_outgrows_its_first_table(make_rig):
    rig = make_rig(RULE, Geometry(64, MIB, MIB, max_open=6, max_active=6), ram_bytes=MIB)
    assert held(rig, write(rig, 70_000, size_bytes=250)) == 70_000
    assert len(rig.engine.stores[1]._segments.tables) == 2


def test_and_again_once_most_of_it_is_dead(full_rig):
    full_rig.cache.clear(full_rig.cache.root)
    assert held(full_rig, write(full_rig, 4000)) == 4000


def test_a_full_one_writes_only_what_was_read(full_rig):
    before = full_rig.stats()["device_bytes_written"]
    for number in range(8000):
        full_rig.set(b"%d" % number, bytes(500))
        if number % 8 == 0:
            full_rig.get(b"%d" % number)
    assert full_rig.stats()["device_bytes_written"] - before < 0.2 * 8000 * 500
    names = [b"%d" % number for number in range(4000)]
    assert held(full_rig, names[::8]) == 500
    assert held(full_rig, names) < 520


@pytest.mark.parametrize("front", ["get", "mount", "none"])
def test_and_what_was_missed_after_it_had_left(full_rig, front):
    rig, cache = full_rig, full_rig.cache
    for turn in range(2):
        for name in (names := [b"key%d" % number for number in range(200)]):
            if front == "get":
                assert rig.get(name) is None
            for _ in range(3 * (front == "mount")):
                cache.note_miss(cache.root, name)
            rig.set(name, bytes(500))
        write(rig, 1500, b"other%d-" % turn)
    assert held(rig, names) == pytest.approx(0 if front == "none" else 200, abs=5)


def test_the_history_counts_misses_and_forgets_the_oldest():
    history, random = History(2000), Random(1)
    hashes = [random.getrandbits(64) for _ in range(5000)]
    for misses in (1, 2, 3):
        history.note_miss(hashes[0])
        history.note_miss(hashes[0])
        assert history.misses(hashes[0]) == misses
        history.note_leaving(hashes[0])
    for each in hashes[1:]:
        history.note_leaving(each)
        history.note_miss(each)
    assert sum(history.misses(each) == CAME_BACK for each in hashes[-200:]) > 195
    assert sum(history.misses(each) > 0 for each in hashes[:1000]) < 10


def test_clock_gives_objects_that_are_read_on_flash_another_round(full_rig):
    rig = full_rig
    read, unread = write(rig, 100, b"read"), write(rig, 100, b"unread")
    assert held(rig, read + unread) == 200
    for _ in range(32):
        rig.churn(MIB // 2, 1000)
        kept = held(rig, read)
    assert (kept, held(rig, unread)) == (100, 0)


def samples_of(count, is_reused, seed):
    """Half of them pass the rule."""
    random = Random(seed)
    sizes = (random.choice([50, 1000]) for _ in range(count))
    evidence = (Evidence(bytes(24), random.random() < 0.5, 0, size) for size in sizes)
    return [Labelled(each, int(is_reused(each, random))) for each in evidence]


def test_of_equal_chances_the_model_prefers_small_objects():
    seen, unseen = (samples_of(900, lambda _, r: r.random() < 0.5, seed) for seed in (1, 2))
    model = Model.drawn([0.0] * 10, seen, price=0.001)
    assert all(model.admits(each.evidence) == (each.evidence.size_bytes == 50) for each in unseen)
    assert model.beats_rule(unseen, price=0.001)


def test_a_model_does_not_take_over_on_what_it_was_trained_on():
    seen = samples_of(900, lambda each, _: each.size_bytes == 50, seed=1)
    unseen = samples_of(900, lambda each, _: each.was_hit, seed=2)
    model = Model.drawn([0.0] * 10, seen, price=0.0001)
    assert model.beats_rule(seen, price=0.0001)
    assert not model.beats_rule(unseen, price=0.0001)


def test_it_learns_where_the_rule_is_wrong_and_keeps_its_model(make_rig):
    """Large objects are read at once and no more; small ones are first read long after."""
    rig = make_rig(Variant("filter", {"window": "50%"}), ram_bytes=2 * MIB)

    def load(numbers):
        hits = 0
        for number in numbers:
            rig.now += 0.001
            rig.set(b"%d" % number, bytes(200 if number % 2 else 1200))
            if number % 2:
                hits += rig.get(b"%d" % (number - 3000)) is not None
            else:
                rig.get(b"%d" % number)
        return 2 * hits / len(numbers)

    load(range(20_000))
    assert rig.stats()["details"]["classifier"] == "svm"
    rig.restart()
    before = rig.stats()["device_bytes_written"]
    assert load(range(20_000, 26_000)) > 0.95
    assert rig.stats()["device_bytes_written"] - before < 0.3 * 6000 * 700
    details = rig.stats()["details"]
    assert min(details["precision"], details["recall"]) > 0.9
