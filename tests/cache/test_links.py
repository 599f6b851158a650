"""Hard links: their count, and their common fate."""

import errno
import os
from random import Random

import pytest

from tests.rig import DIRECTORY, VARIANTS, value_of
from zcachefs.cache import naming
from zcachefs.text.units import MIB

WITH_EACH_EVICTION = [each for each in VARIANTS if each.policy == "region"]


def link(rig, name, new_name, folder=None):
    with rig.opened(name) as file:
        rig.cache.link(file, folder or rig.cache.root, new_name)


def links(rig, name):
    entry = rig.cache.stat(rig.cache.root, name)
    return entry.links if entry else 0


def test_the_count_follows_every_way_in_which_a_name_goes(rig):
    cache = rig.cache
    folder = cache.make_directory(cache.root, b"folder", DIRECTORY)
    rig.write_file(b"file", value_of("v", 20_000))
    for name in (b"a", b"b", b"c", b"d"):
        link(rig, b"file", name)
    for name in (b"e", b"f"):
        link(rig, b"a", name, folder)
    rig.write_file(b"other", value_of("o", 3000))
    for count, step in enumerate(
        [
            lambda: rig.set(b"a", value_of("a", 3000)),
            lambda: rig.delete(b"b"),
            lambda: rig.cache.remove_file(rig.cache.root, b"c"),
            lambda: rig.cache.rename(rig.cache.root, b"other", rig.cache.root, b"d"),
        ]
    ):
        step()
        rig.cache.sync()
        (rig.crash if count % 2 else rig.restart)()
        assert links(rig, b"file") == 6 - count
    rig.cache.clear(rig.cache.root.children[b"folder"])
    assert (links(rig, b"file"), rig.get(b"file")) == (1, value_of("v", 20_000))
    for name in (b"file", b"a", b"d"):
        rig.delete(name)
    assert (rig.engine.large.index.live_bytes, rig.engine.large.index.names.entry_count) == (0, 0)


def test_a_file_being_changed_keeps_its_names_but_is_a_miss_to_other_fronts(rig):
    rig.write_file(b"a", b"old")
    link(rig, b"a", b"b")
    with rig.opened(b"a") as file:
        file.write(0, b"newer")
        assert (rig.get(b"b"), rig.names()) == (None, [b"a", b"b"])
        assert rig.cache.stat(rig.cache.root, b"b").size_bytes == 5
    assert rig.get(b"b") == b"newer"
    rig.cache.open(rig.cache.root, b"b").write(0, b"lost")
    rig.cache.sync()
    rig.crash()
    assert rig.names() == []


@pytest.mark.sampled
def test_eviction_takes_all_the_names_together(rig):
    """The names are made far apart in time, and so lie in different zones."""
    random, names, evicted = Random(1), {}, 0
    for number in range(900):
        first = b"f%d" % number
        rig.write_file(first, value_of(first, random.choice([0, 300, 6000, 6000, 40_000])))
        names[first] = [first]
        for old in (first, b"f%d" % max(number - random.randrange(400), 0)):
            if links(rig, old):
                names[old].append(b"%s-%d" % (old, len(names[old])))
                link(rig, old, names[old][-1])
        rig.churn(9000, 3000)
        if number % 150 == 149:
            listed = set(rig.names())
            for group in names.values():
                counts = {links(rig, name) for name in group}
                assert counts == ({len(group)} if group[0] in listed else {0})
                evicted += counts == {0}
    assert evicted > 200
    assert rig.engine.large.index.names.entry_count < 3000


@pytest.mark.parametrize("variant", WITH_EACH_EVICTION, ids=str)
@pytest.mark.parametrize(("size", "is_changed"), [(0, False), (6000, False), (6000, True)])
def test_an_open_file_keeps_all_of_them(rig, size, is_changed):
    rig.write_file(b"a", value_of("v", size))
    link(rig, b"a", b"b")
    with rig.opened(b"a") as file:
        if is_changed:
            file.write(0, value_of("v", size))
        rig.cache.sync()
        rig.churn(20 * MIB, 7000)
        assert links(rig, b"b") == 2
    assert rig.get(b"a") == rig.get(b"b") == value_of("v", size)


def test_one_name_that_is_evicted_with_no_rescue_takes_the_whole_file_along(make_rig):
    def region_of_b():
        space = rig.cache.root.space
        place = rig.engine.large.index.locate(space, rig.engine.hasher.hash(space, b"b"))
        return rig.engine.storage.zmap.get(place.usage.region)

    rig = make_rig()
    rig.write_file(b"a", b"")
    link(rig, b"a", b"b")
    rig.cache.sync()
    rig.churn(MIB, 7000)
    with rig.opened(b"a") as file:
        file.write(0, value_of("v", 6000))
    rig.cache.sync()
    rig.engine.large.reclaim(region_of_b())  # So the names lie apart from the rest.
    before = rig.stats()["live_bytes"]
    assert links(rig, b"b") == 2
    assert rig.engine.large.evict(region_of_b())
    assert rig.stats()["live_bytes"] < before - 6000
    assert (links(rig, b"a"), links(rig, b"b")) == (0, 0)


def test_a_name_that_nobody_uses_stays_as_long_as_its_file_and_no_longer(make_rig):
    rig = make_rig()
    rig.churn(8 * MIB, 7000)
    for name, size in ((b"used", 6000), (b"empty", 0)):
        rig.write_file(name, value_of(name, size))
        link(rig, name, name + b" too")
        rig.cache.sync()
        rig.churn(MIB // 2, 7000)
    for number in range(4000):
        rig.set(b"%d" % number, bytes(6000))
        assert number % 20 or rig.get(b"used")
    assert (links(rig, b"used too"), links(rig, b"empty too")) == (2, 0)


def test_they_expire_together(rig):
    rig.write_file(b"a", b"value")
    link(rig, b"a", b"b")
    with rig.opened(b"b") as file:
        file.update(rig.cache.now_ms() + 1000)
    rig.now += 1
    assert (rig.names(), rig.get(b"a")) == ([], None)


def test_a_link_that_reached_the_device_ahead_of_its_file_shows_no_old_version(make_rig):
    rig = make_rig()
    rig.write_file(b"a", value_of("old", 5000))
    link(rig, b"a", b"b")
    rig.cache.sync()
    with rig.opened(b"a") as file:
        file.write(0, value_of("new", 5000))
    link(rig, b"a", b"c")
    placement = rig.engine.large.placement
    [name] = [key for key in rig.engine.large.heads(rig.cache.root.space) if key.name == b"c"]
    with rig.engine.lock:
        placement.move(name, placement.proven)
    placement.proven.write_all()
    rig.device.flush()
    rig.crash()
    assert (rig.get(b"a"), rig.get(b"c"), links(rig, b"a")) == (value_of("old", 5000), None, 2)


@pytest.mark.parametrize("loss", ["unlink", "rename", "replace"])
def test_a_name_that_a_power_cut_gives_back_shows_nothing_written_after_it_went(rig, loss):
    root, old = rig.cache.root, value_of("old", 5000)
    rig.write_file(b"a", old)
    link(rig, b"a", b"b")
    rig.cache.sync()
    {
        "unlink": lambda: rig.cache.remove_file(root, b"b"),
        "rename": lambda: rig.cache.rename(root, b"b", root, b"c"),
        "replace": lambda: rig.set(b"b", b"tiny"),
    }[loss]()
    with rig.opened(b"a") as file:
        file.write(0, value_of("new", 5000))
    rig.crash_ahead_of_the_journal()
    assert rig.get(b"a") == old
    assert rig.get(b"b") in (old, b"tiny")


def test_a_first_link_that_a_power_cut_undoes_leaves_the_file_as_it_was(make_rig):
    rig = make_rig()
    rig.write_file(b"a", value_of("v", 5000))
    rig.cache.sync()
    link(rig, b"a", b"b")
    rig.crash_ahead_of_the_journal()
    assert (rig.get(b"a"), links(rig, b"a"), rig.get(b"b")) == (value_of("v", 5000), 1, None)


def test_a_link_in_a_directory_that_a_power_cut_lost_does_not_count(make_rig):
    rig = make_rig()
    rig.write_file(b"a", b"value")
    link(rig, b"a", b"c", earlier := rig.cache.make_directory(rig.cache.root, b"in", DIRECTORY))
    rig.cache.sync()
    link(rig, b"a", b"b", rig.cache.make_directory(rig.cache.root, b"folder", DIRECTORY))
    rig.crash_ahead_of_the_journal()
    assert (list(rig.cache.root.children), links(rig, b"a")) == ([earlier.name], 2)


def test_what_cannot_be_linked_says_why(make_rig, monkeypatch):
    monkeypatch.setattr(naming, "MOST_LINKS", 2)
    rig = make_rig()
    rig.write_file(b"a", b"")
    link(rig, b"a", b"b")
    for name, code in ((b"b", errno.EEXIST), (b"c", errno.EMLINK)):
        with pytest.raises(OSError, match=os.strerror(code)):
            link(rig, b"a", name)
    with rig.opened(b"a") as file:
        for name in (b"a", b"b"):
            rig.delete(name)
        with pytest.raises(FileNotFoundError):
            rig.cache.link(file, rig.cache.root, b"c")
    assert rig.stats()["live_bytes"] == 0
