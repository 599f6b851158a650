import pytest

import zcachefs
from tests.rig import DIRECTORY, FILE
from zcachefs.cache import pruning
from zcachefs.text.units import MIB

LIMIT = 640


@pytest.fixture(autouse=True)
def few_directories(monkeypatch):
    monkeypatch.setattr(pruning, "_LEAST_DIRECTORIES", LIMIT)
    monkeypatch.setattr(pruning, "BYTES_A_DIRECTORY", 1 << 30)


def make(rig, *path):
    folder = rig.cache.root
    for name in path:
        folder = folder.children.get(name) or rig.cache.make_directory(folder, name, DIRECTORY)
    return folder


def test_their_extended_attributes_count_towards_the_limit(make_rig):
    rig = make_rig()
    for number in range(200):
        rig.cache.set_directory_xattr(make(rig, b"%d" % number), b"user.big", bytes(4000))
    assert 10 < len(rig.engine.tree.by_id) < 40


def test_one_that_goes_takes_its_files_other_names_along_unless_they_are_open(make_rig):
    rig = make_rig()
    files = {}
    for name in (b"closed", b"open"):
        rig.write_file(name, b"value")
        files[name] = rig.cache.open(rig.cache.root, name)
        rig.cache.link(files[name], make(rig, name + b" folder"), b"link")
    files[b"closed"].release()
    for number in range(2 * LIMIT):
        rig.set(b"key", b"", make(rig, b"%d" % number))
    assert (rig.names(), files[b"open"].links) == ([b"open"], 2)


@pytest.mark.sampled
def test_a_directory_for_each_entry_goes_on_for_ever(rig):
    for number in range(3 * LIMIT):
        folder = make(rig, b"%d" % (number % 7), b"%d" % number, b"deep")
        rig.set(b"body", bytes(30_000), folder)
        assert rig.get(b"body", folder)
        assert rig.cache.pruning.room > 0
    before = rig.stats()["directories"]
    assert 0.9 * LIMIT < before < LIMIT
    rig.cache.sync()
    rig.crash()
    assert rig.stats()["directories"] == before


def test_empty_ones_go_least_recently_used_first_and_none_that_is_in_use(rig):
    full, hidden, held, writing, used, idle = (
        make(rig, name) for name in (b"full", b"hidden", b"held", b"writing", b"used", b"idle")
    )
    rig.set(b"key", b"value", full)
    rig.set(b"no/file name", b"value", hidden)
    hold = rig.cache.hold_directory(held)
    file = rig.cache.create(writing, b"file", FILE)
    for number in range(2 * LIMIT):
        make(rig, b"%d" % number)
        rig.cache.open(used, b"absent")
    assert [each.removed for each in (full, hidden, held, writing, used)] == [False] * 5
    assert idle.removed
    left = sorted(int(name) for name in rig.cache.root.children if name.isdigit())
    assert left == list(range(left[0], 2 * LIMIT))
    del hold
    make(rig, *[b"chain"] * 20)
    assert held.removed
    file.release()


def test_where_none_is_empty_the_oldest_go_with_their_keys(make_rig):
    rig = make_rig()
    first = make(rig, b"first")
    rig.set(b"big", bytes(MIB), first)
    for number in range(2 * LIMIT):
        rig.set(b"key", b"value", make(rig, b"%d" % number))
    stats = rig.stats()
    assert first.removed
    assert stats["objects"] == stats["directories"] > 0.9 * LIMIT
    assert stats["live_bytes"] < 100 * stats["objects"]


def test_only_directories_that_are_all_in_use_give_enospc(tmp_path):
    with zcachefs.Cache(tmp_path / "cache", size="16M") as cache:
        held = [cache.directory(str(number)) for number in range(LIMIT - 1)]
        with pytest.raises(zcachefs.NoSpaceError, match="in use"):
            cache.directory("one more")
        held[0].set("key", b"value")
        del held[1:]
        for number in range(2 * LIMIT):
            cache.directory(f"other{number}")
        assert held[0].get("key") == cache.directory("0").get("key") == b"value"


def test_long_names_fit_the_checkpoint(make_rig, monkeypatch):
    monkeypatch.setattr(pruning, "_LEAST_DIRECTORIES", 5000)
    rig = make_rig()
    rig.churn(9 * MIB, 4000)
    for number in range(6000):
        make(rig, b"%255d" % number)
        rig.set(b"key%d" % number, bytes(1000))
    rig.restart()
    assert rig.stats()["directories"] > 4900
