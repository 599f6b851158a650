"""The file system under an image fills: the cache carries on, smaller, and keeps its promises."""

import os
from contextlib import contextmanager, suppress
from itertools import cycle

import pytest

from tests.rig import FILE, VARIANTS, Variant, value_of
from tests.running import stats_of, wait_until, zcachefs
from tests.tools import need, run
from zcachefs import Cache, NoSpaceError
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import Geometry


def fill_the_disk(rig):
    """As another program would."""
    rig.flash.room_bytes = sum(rig.flash.blocks)


def told(caplog):
    return [record.message for record in caplog.records]


@pytest.mark.sampled
@pytest.mark.parametrize("value_bytes", [900, 7000, 40_000])
def test_it_carries_on_smaller_and_grows_again(make_rig, variant, value_bytes, caplog):
    rig = make_rig(variant, room_bytes=3 * MIB)
    is_small = value_bytes < 2000 or variant.policy != "hierarchical"
    rig.churn(6 * MIB, value_bytes)
    figures = rig.stats()
    assert figures["disk_full"]
    assert 2 * MIB < figures["capacity_bytes"] <= 3 * MIB
    assert figures["live_bytes"] > (600 if is_small else 100) * KIB
    assert rig.get(b"churn%d" % rig.churned)
    [message] = told(caplog)
    assert "is full; carrying on as a cache of" in message
    rig.restart()
    assert rig.stats()["disk_full"]
    assert rig.stats()["live_bytes"] > figures["live_bytes"] / 2

    rig.flash.room_bytes = 64 * MIB
    rig.churn(6 * MIB, value_bytes)
    assert not rig.stats()["disk_full"]
    assert rig.stats()["live_bytes"] > 1.5 * figures["live_bytes"]
    rig.check_invariants()


def test_with_no_room_at_all_deletions_are_durable_and_a_stop_keeps_the_rest(make_rig, variant):
    rig = make_rig(variant, room_bytes=64 * MIB)
    rig.churn(500 * KIB, 5000)
    rig.restart()
    fill_the_disk(rig)
    rig.restart()
    for number in range(1, 60):  # More journal than an anchor holds.
        assert rig.delete(b"churn%d" % number)
        rig.cache.sync()
        fill_the_disk(rig)
    rig.crash()
    rig.delete(b"churn60")
    rig.restart()
    assert rig.names() == sorted(b"churn%d" % number for number in range(61, rig.churned + 1))


def test_dead_zones_go_before_any_that_is_live(make_rig):
    rig = make_rig(room_bytes=64 * MIB)
    rig.churn(MIB, 5000, prefix=b"live")
    rig.churn(2 * MIB, 5000, prefix=b"dead")
    rig.cache.sync()
    live = [name for name in rig.names() if name.startswith(b"live") or not rig.delete(name)]
    fill_the_disk(rig)
    held_bytes = sum(rig.flash.blocks)
    rig.churn(600 * KIB, 5000)
    assert set(live) <= set(rig.names())
    assert sum(rig.flash.blocks) < held_bytes - MIB


def test_an_open_file_outlasts_the_shrinking(make_rig, variant):
    rig = make_rig(variant, room_bytes=3 * MIB)
    file = rig.cache.create(rig.cache.root, b"file", FILE)
    file.write(0, value_of("f", 200 * KIB))
    rig.churn(6 * MIB, 7000)
    assert rig.stats()["disk_full"]
    assert file.read(0, MIB) == value_of("f", 200 * KIB)
    file.release()


def test_what_cannot_fit_is_refused_and_evicts_nothing(make_rig):
    rig = make_rig(room_bytes=3 * MIB)
    rig.churn(4 * MIB, 5000)
    names = rig.names()
    with pytest.raises(NoSpaceError, match=r"too large.* while its file system is full"):
        rig.set(b"big", bytes(3 * MIB))
    assert rig.names() == names


def test_an_empty_cache_with_no_room_says_so_and_works_once_there_is(make_rig, variant):
    rig = make_rig(variant, room_bytes=64 * MIB)
    fill_the_disk(rig)
    with pytest.raises(NoSpaceError, match="its file system is full"):
        rig.churn(4 * MIB, 5000)
    rig.flash.room_bytes = 64 * MIB
    rig.churn(MIB // 2, 5000)
    rig.restart()
    assert rig.get(b"churn%d" % rig.churned)


@pytest.mark.parametrize("looks", [False, True])
def test_filter_s_tier_shrinks_to_what_a_stop_can_save(make_rig, looks):
    """With `looks` the worker has tried to reserve room for all of it."""
    rig = make_rig(Variant("filter", {}), room_bytes=MIB, ram_bytes=4 * MIB)
    rig.churn(900 * KIB, 900)
    if looks:
        rig.settle()
    rig.restart()
    assert len(rig.names()) > 200


@pytest.mark.parametrize("spare_bytes", [64 * MIB, 0])
def test_a_stop_that_outgrew_its_reserve_can_be_opened_on_a_full_disk(
    make_rig, spare_bytes, caplog
):
    """With nothing to spare, the stop cannot reserve for the journal, and the opening evicts."""
    geometry = Geometry(16, 4 * MIB, 4 * MIB)
    rig = make_rig(Variant("filter", {}), geometry, room_bytes=64 * MIB, ram_bytes=32 * MIB)
    rig.churn(2 * MIB, 5000)
    rig.churn(2 * MIB, 900)
    names = rig.names()
    rig.cache.close()
    if not spare_bytes:
        anchor = rig.engine.journal._anchor()
        rig.flash.blocks[anchor] = rig.device.zones[anchor].written
    fill_the_disk(rig)
    rig.open()
    assert not rig.engine.journal.broken
    assert rig.names() == names or not spare_bytes
    assert [message for message in told(caplog) if "carrying on" not in message] == []


def test_under_a_quota_it_finds_the_limit_by_trying(make_rig, monkeypatch):
    rig = make_rig(room_bytes=3 * MIB)
    monkeypatch.setattr(rig.flash, "says_free_bytes", 1 << 40)
    rig.churn(8 * MIB, 7000)
    assert rig.stats()["capacity_bytes"] <= 4 * MIB
    assert rig.stats()["write_errors"] < 20
    rig.flash.room_bytes = 6 * MIB
    rig.churn(24 * MIB, 7000)
    assert rig.stats()["live_bytes"] > 3.5 * MIB


@contextmanager
def small_disk(folder, kind):
    """Of 32 MiB."""
    need(os.geteuid() == 0, "the right to mount")
    (disk := folder / "disk").mkdir()
    if kind == "tmpfs":
        run("mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", disk)
    else:
        run("mkfs.ext4", "-q", folder / "disk.img", "32M")
        run("mount", "-o", "loop", folder / "disk.img", disk)
    try:
        yield disk
    finally:
        run("umount", "-l", disk)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("variant", "kind"), list(zip(VARIANTS, cycle(["ext4", "tmpfs", "tmpfs", "ext4"]))), ids=str
)
def test_a_default_image_on_a_real_disk_a_thirtieth_of_its_size(tmp_path, variant, kind, caplog):
    with small_disk(tmp_path, kind) as disk:
        with Cache(disk / "c.img", policy=variant.policy, options=variant.options) as cache:
            for number in range(40_000):
                cache.set(b"%d" % number, value_of(number, 1500))
                cache.get(b"%d" % number)
        with open(disk / "other", "wb", 0) as other, suppress(OSError):
            while True:
                other.write(bytes(4096))
        with Cache(disk / "c.img") as cache:
            assert cache.stats()["disk_full"]
            found = cache.get_many(b"%d" % number for number in range(40_000))
            assert len(found) > 3000
            assert all(value == value_of(int(key), 1500) for key, value in found.items())
            assert cache.delete(gone := found.popitem()[0])
        with Cache(disk / "c.img") as cache:
            assert len(cache.get_many(found)) > len(found) / 2
            assert cache.get(gone) is None
    assert [message for message in told(caplog) if "carrying on" not in message] == []


def test_the_mount_does_the_same_and_df_shows_it(tmp_path, services):
    def df_bytes():
        figures = os.statvfs(mount.path)
        return figures.f_blocks * figures.f_frsize

    with small_disk(tmp_path, "tmpfs") as disk:
        zcachefs("format", disk / "c.img", "--size", "256M")
        mount = services.mount(device=disk / "c.img")
        for number in range(200):
            (mount.path / f"f{number}").write_bytes(value_of(number, 300_000))
        assert (mount.path / "f199").read_bytes() == value_of(199, 300_000)
        assert len(os.listdir(mount.path)) > 50
        assert 24 * MIB < df_bytes() <= 32 * MIB
        assert "disk full" in zcachefs("stats", mount.path)
        run("mount", "-o", "remount,size=300m", disk)
        wait_until(lambda: df_bytes() > 250 * MIB)
        assert not stats_of(mount.path)["disk_full"]
        mount.stop()
    assert mount.log.count("is full") == 1
