"""A listing that spares itself lookups still says just what they would."""

from itertools import count

import pytest

from tests.queues import depths
from tests.rig import DIRECTORY, VARIANTS, value_of
from zcachefs import Cache
from zcachefs.text.units import MIB

TINY = [each for each in VARIANTS if each.policy != "region"]
FIFO = [each for each in TINY if each.policy != "hierarchical"]


def listed(rig):
    entries = rig.cache.entries(rig.cache.root)
    return {name: (entry.version, entry.size_bytes) for _, name, entry in entries}


def looked_up(rig):
    names = (b"churn%d" % number for number in range(1, rig.churned + 1))
    found = {name: rig.cache.stat(rig.cache.root, name) for name in names}
    return {name: (each.version, each.size_bytes) for name, each in found.items() if each}


def lookups_a_name(rig, monkeypatch):
    expected, small, peeks = looked_up(rig), rig.engine.stores[1], []
    peek = small.peek
    monkeypatch.setattr(small, "peek", lambda *key: peeks.append(key) or peek(*key))
    assert listed(rig) == expected
    return len(peeks) / len(expected)


@pytest.mark.parametrize("variant", TINY, ids=str)
def test_it_looks_few_keys_up(rig, monkeypatch):
    rig.churn(2 * MIB, 200)
    rig.restart()
    assert lookups_a_name(rig, monkeypatch) < 0.5


@pytest.mark.parametrize("variant", FIFO, ids=str)
def test_an_eviction_costs_it_lookups_of_the_oldest_keys_alone(rig, monkeypatch):
    rig.churn(4 * MIB, 400)
    rig.restart()
    before, small = listed(rig), rig.engine.stores[1]
    objects, other = (
        small.stats().objects,
        rig.cache.make_directory(rig.cache.root, b"d", DIRECTORY),
    )
    names = (b"%d" % number for number in count())
    while small.stats().objects == objects:
        rig.set(next(names), bytes(7000), other)
    assert lookups_a_name(rig, monkeypatch) < 0.7
    assert len(listed(rig)) < len(before)


@pytest.mark.parametrize("variant", TINY, ids=str)
def test_it_follows_changes_before_and_after_the_pass(rig):
    rig.churn(MIB, 200)
    for start in (1, 500):
        for number in range(start, start + 300, 3):
            rig.delete(b"churn%d" % number)
            rig.set(b"churn%d" % (number + 1), value_of(number, 100))
            rig.set(b"churn%d" % (number + 2), value_of(number, 5000))
            rig.delete(b"churn%d" % (number + 2 * (number % 2)))
        rig.churn(MIB // 4, 200)
        assert listed(rig) == looked_up(rig)


@pytest.mark.parametrize("variant", TINY, ids=str)
@pytest.mark.sampled
def test_it_follows_evictions_and_a_crash(rig):
    rig.churn(9 * MIB, 900)
    for step in (rig.settle, rig.settle, rig.crash):
        assert listed(rig) == looked_up(rig)
        rig.churn(MIB, 900)
        for number in range(rig.churned - 3000, rig.churned - 2000, 7):
            rig.delete(b"churn%d" % number)
        rig.cache.sync()
        step()
    assert listed(rig) == looked_up(rig)


@pytest.mark.parametrize("variant", [each for each in TINY if each not in FIFO], ids=str)
def test_the_pass_reads_the_scattered_pages_of_sets_together(tmp_path, variant):
    made = {"size": "16M", "policy": variant.policy, "options": variant.options}
    with Cache(tmp_path / "c", ram="1M", **made) as cache:
        for number in range(8000):
            cache.set(b"%d" % number, bytes(400))
    with Cache(tmp_path / "c", ram="1M", direct=True) as cache, depths() as seen:
        assert cache._backend.namespace.list_from(cache._backend.namespace.root, 0, 1)[0]
    assert max(seen) >= 15
