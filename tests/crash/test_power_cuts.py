"""Promise 3. `scripts/test --full tests/crash` makes 10,000 cuts for each policy variant."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from traceback import extract_tb

import pytest

from tests.faulty import PowerCut
from tests.model import BriefModel, Model, StaleValue
from tests.rig import DIRECTORY, VARIANTS, value_of
from zcachefs.text.units import MIB
from zcachefs.zstorage import journal
from zcachefs.zstorage.frames import MIN_FRAME_BYTES

MEDIA = {
    "zoned": {"zoned": True},
    "ssd": {},
    "no-discard": {"discards": False},
    "full-disk": {"room_bytes": 5 * MIB},
}
SORTING = "region", "setgroup"


def cut_power_repeatedly(rig, cuts, seed, kind=Model):
    """Returns the model, and how many cuts fell inside each function."""
    model, during = kind(rig, seed), Counter()
    random = model.random
    rig.churn(4 * MIB, 1500)
    rig.churn(5 * MIB, 7000)
    for _ in range(cuts):
        rig.device.calls_until_cut = random.randrange(random.choice([10, 60, 150]))
        try:
            for _ in range(5):  # Or some seeds would hardly leave a hard link to verify.
                model.link()
            while random.random() > 0.002:
                model.step()
            rig.cache.close()
            model.barrier()
        except PowerCut as cut:
            during.update({frame.name for frame in extract_tb(cut.__traceback__)})
        rig.discard()
        while True:
            rig.flash.cut_power(random)
            if random.random() < 0.1:
                assert rig.check().problems == []
            with suppress(PowerCut):
                rig.open(random.choice([None, None, random.randrange(25)]))
                break
            during["recovery"] += 1
        rig.device.calls_until_cut = None
        model.after_crash()
        rig.check_invariants()
    return model, during


@pytest.mark.sampled
@pytest.mark.parametrize("medium", MEDIA)
def test_no_cut_brings_back_an_old_value(make_rig, variant, medium, full, caplog):
    rig = make_rig(variant, **MEDIA[medium])
    cuts = 2500 if full else 22
    model, during = cut_power_repeatedly(rig, cuts, seed=len(medium))
    assert model.hits > 20 * cuts
    assert model.links_seen > cuts // 3
    assert during["recovery"]
    in_gc = during["collect"] + during["free_dead_zones"]  # A full disk may need only the second.
    assert not full or (in_gc and during["_write_frame"])
    assert "starting empty" not in caplog.text
    assert rig.stats()["checksum_errors"] == 0


@pytest.mark.sampled
@pytest.mark.parametrize("variant", [each for each in VARIANTS if each.policy in SORTING], ids=str)
def test_nor_while_short_lived_values_leave_ahead_of_the_rest(make_rig, variant, full):
    rig = make_rig(variant)
    model, _ = cut_power_repeatedly(rig, 3334 if full else 60, 1, BriefModel)
    assert model.hits > 500
    assert rig.stats()["departed"]["expired"] > 500


def test_without_the_journal_the_harness_finds_stale_values(rig, monkeypatch):
    encode = journal.Barrier.encode
    monkeypatch.setattr(
        journal.Barrier, "encode", lambda it: encode(replace(it, invalidations=b""))
    )
    rig.restart()
    with pytest.raises(StaleValue):
        cut_power_repeatedly(rig, 200, seed=1)


@pytest.mark.sampled
def test_a_crash_leaves_the_cache_warm(rig):
    rig.churn(12 * MIB, 500)
    rig.cache.sync()
    before = set(rig.names())
    rig.crash()
    assert len(before & set(rig.names())) > 0.75 * len(before)


def test_a_new_value_that_is_dropped_first_does_not_uncover_the_old(rig):
    rig.set(b"key", value_of("old", 5000))
    rig.set(b"neighbour", value_of("n", 5000))
    rig.engine.scheduler.checkpoint()
    rig.set(b"key", value_of("new", 5000))
    for _ in range(150):  # Garbage around the new value makes its zone the first victim.
        rig.set(b"garbage", bytes(60_000))
        rig.delete(b"key")
    rig.cache.sync()
    rig.crash()
    assert rig.get(b"key") is None


@pytest.mark.parametrize("variant", [each for each in VARIANTS if each.policy != "region"], ids=str)
def test_a_small_value_that_outran_the_journal_does_not_lurk_under_a_link(make_rig, variant):
    """A write through the file's other name would not touch it."""
    rig = make_rig(variant)
    rig.write_file(b"other", b"old")
    with rig.opened(b"other") as file:
        rig.cache.link(file, rig.cache.root, b"key")
    rig.cache.sync()
    rig.engine.journal.commit = lambda **_: None
    rig.set(b"key", b"overtaken")
    rig.churn(MIB)
    rig.device.flush()
    rig.crash()
    with rig.opened(b"other") as file:
        file.write(0, b"new")
    rig.restart()
    assert rig.get(b"key") == b"new"
    rig.engine.large.remove(1, rig.engine.hasher.hash(1, b"key"), b"key", 0)  # As if evicted.
    assert rig.get(b"key") is None


def test_an_earlier_format_is_not_believed(make_rig, variant):
    rig = make_rig(variant, discards=False)
    rig.churn(3 * MIB)
    rig.cache.sync()
    rig.discard()
    rig.format()
    rig.crash()
    assert rig.names() == []


def test_directories_renames_and_ttls_survive(rig):
    cache = rig.cache
    folder = cache.make_directory(cache.root, b"a", DIRECTORY.replace(ttl_ms=5000))
    rig.set(b"old name", value_of("v", 30_000), folder, ttl_seconds=10)
    cache.rename(folder, b"old name", folder, b"new name")
    cache.rename(cache.root, b"a", cache.root, b"b")
    cache.sync()
    rig.crash()
    folder = rig.cache.root.children[b"b"]
    assert folder.attributes.ttl_ms == 5000
    assert rig.names(folder) == [b"new name"]
    rig.now += 10
    assert rig.names(folder) == []


@pytest.mark.parametrize("how", ["rename", "exchange", "exchange with a file"])
@pytest.mark.parametrize("is_file", [False, True])
def test_a_value_never_turns_up_where_its_directory_was_before(make_rig, how, is_file):
    rig = make_rig()
    cache, root = rig.cache, rig.cache.root
    inner = cache.make_directory(cache.make_directory(root, b"live", DIRECTORY), b"in", DIRECTORY)
    cache.clear(inner)  # So that its space is not its id.
    if how == "exchange":
        cache.make_directory(root, b"draft", DIRECTORY)
    elif how != "rename":
        rig.write_file(b"draft", b"")
    cache.sync()
    (cache.rename if how == "rename" else cache.exchange)(root, b"live", root, b"draft")
    (rig.write_file if is_file else rig.set)(b"key", value_of("draft", 5000), inner)
    rig.crash_ahead_of_the_journal()
    inner = rig.engine.tree.by_id[inner.id]
    assert (inner.parent.name, rig.get(b"key", inner)) == (b"draft", value_of("draft", 5000))


def test_that_takes_a_barrier_only_below_a_move_that_none_has_covered(make_rig):
    def barriers_for_writing_in(folder):
        before = rig.engine.journal.size_bytes
        rig.set(b"key", b"value", folder)
        return (rig.engine.journal.size_bytes - before) // MIN_FRAME_BYTES

    rig = make_rig()
    cache, root = rig.cache, rig.cache.root
    folder = cache.make_directory(root, b"a", DIRECTORY)
    firsts = [barriers_for_writing_in(each) for each in (root, folder)]  # Which note their modes.
    assert (firsts, barriers_for_writing_in(folder)) == ([1, 1], 0)
    cache.rename(root, b"a", root, b"b")
    assert [barriers_for_writing_in(each) for each in (root, folder, folder)] == [0, 1, 0]
    cache.rename(root, b"b", root, b"c")
    cache.sync()
    rig.set(b"key", b"again")
    assert barriers_for_writing_in(folder) == 0


def test_versions_are_not_reused_after_a_crash(rig):
    seen = set()
    for seed in range(5):
        seen |= {rig.cache.set(rig.cache.root, b"key", b"value") for _ in range(10)}
        rig.crash(seed)
    assert len(seen) == 50
