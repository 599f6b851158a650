"""What an opening writes, and images that are unfinished or cut short."""

import os
import re
from pathlib import Path

import pytest

from tests.rig import value_of
from tests.users import as_user
from zcachefs import Cache, FormatError, UsageError
from zcachefs.cache.check import check_cache
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import Geometry
from zcachefs.zstorage.medium import Medium


def test_an_opening_that_changes_nothing_writes_four_pages(make_rig, variant):
    rig = make_rig(variant, Geometry(32, 512 * KIB, 512 * KIB))
    rig.churn(3 * MIB, 900)
    rig.set(b"expires", b"v", ttl_seconds=1)
    rig.restart()
    rig.now += 5
    names, before = rig.names(), rig.stats()
    rig.flash.written_bytes = 0
    for _ in range(2):
        assert rig.get(names[0])
        assert not rig.get(b"expires")
        assert not any(rig.delete(b"absent%d" % number) for number in range(20))
        rig.cache.sync()
        rig.settle()
        rig.restart()
    assert rig.flash.written_bytes == 2 * 16 * KIB
    assert rig.stats()["hits"] == before["hits"] + 2
    assert rig.names() == names
    assert rig.check().problems == []


def test_stats_counts_every_byte_over_any_number_of_openings(rig):
    for number in range(24):
        if number % 8 == 0:
            rig.churn(300 * KIB, 900)
        rig.restart()
        assert rig.stats()["device_bytes_written"] == rig.flash.written_bytes


def test_the_least_change_outlasts_the_stop(rig):
    rig.set(b"key", b"value")
    rig.restart()
    rig.restart()
    assert rig.delete(b"key")
    rig.restart()
    rig.cache.write_note(b"name", b"note")
    rig.restart()
    assert (rig.get(b"key"), rig.cache.note(b"name")) == (None, b"note")


@pytest.mark.parametrize("was", ["absent", "empty"])
def test_an_image_that_is_abandoned_at_any_step_of_its_making_is_made_again(
    tmp_path, monkeypatch, was
):
    """What a kill would leave is the file as it is just before each change."""
    path, states = tmp_path / "c.img", []

    def watched(method):
        def call(medium, *arguments):
            with open(path, "rb") as file:
                states.append((file.read(MIB), os.path.getsize(path)))
            return method(medium, *arguments)

        return call

    if was == "empty":
        path.touch()
    with monkeypatch.context() as patch:
        for name in ("write", "resize", "flush"):
            patch.setattr(Medium, name, watched(getattr(Medium, name)))
        cache = Cache(path, size="16M", policy="setgroup")
    cache.close()
    policies = []
    for start, size in states:
        path.write_bytes(start)
        os.truncate(path, size)
        with Cache(path) as cache:
            cache.set("key", b"value")
            policies.append(cache.stats()["policy"])
        assert check_cache(str(path), lambda *_: None).problems == []
    made = policies.index("setgroup")
    assert made > 5
    assert set(policies[made:]) == {"setgroup"}


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("kept_bytes", "stopped"), [(16 * MIB - 4096, True), (3 * MIB + 1000, True), (3 * MIB, False)]
)
def test_an_image_that_lost_its_tail_loses_only_what_lay_there(
    tmp_path, variant, kept_bytes, stopped, caplog
):
    path = tmp_path / "c.img"
    values = {b"%d" % number: value_of(number, 1900 + number % 2 * 18_000) for number in range(100)}
    values |= {b"%d" % number: value_of(number, 1900) for number in range(100, 1500)}
    with Cache(path, size="16M", ram="1M", policy=variant.policy, options=variant.options) as cache:
        for key, value in values.items():
            cache.set(key, value)
            cache.get(key)
        cache.sync()
        image = path.read_bytes()
        pending = Path(cache.stats()["pending_file"])
        entries = pending.read_bytes()
    image = (path.read_bytes() if stopped else image)[:kept_bytes]
    path.write_bytes(image)
    pending.write_bytes(b"" if stopped else entries)  # As a kill leaves them.
    with Cache(path, size="16M") as cache:
        assert os.path.getsize(path) >= 16 * MIB
        found = cache.get_many(values)
        assert found.items() <= values.items()
        there = set(re.findall(rb"<(\d+)><\1>", image))
        # Under the others, what is there may have moved on to the tail, or its filters lay there.
        is_exact = variant.policy in ("region", "filter") or variant == ("setgroup", {})
        assert len(found) > (0.9 * len(there) if is_exact else 40)
        assert cache.stats()["read_errors"] == 0
        for number in range(40):
            cache.set(b"later%d" % number, bytes(400_000))
    assert os.path.getsize(path) == 16 * MIB
    assert "has lost its last" in caplog.text
    assert check_cache(str(path), lambda *_: None).problems == []


def test_an_image_that_lost_part_of_its_journal_starts_empty(tmp_path, caplog):
    path = tmp_path / "c.img"
    with Cache(path, size="16M", sync_interval=0) as cache:
        cache.set("key", b"old")
        cache.sync()
        storage = cache._backend.namespace.engine.storage
        end = storage.device.geometry.zone_size + storage.device.zones[1].written
        cache.delete("key")
        cache.sync()
        image = path.read_bytes()
    path.write_bytes(image[:end])
    with Cache(path) as cache:
        assert cache.get("key") is None
    assert "starting empty" in caplog.text


def test_the_checkpoint_of_a_repair_or_a_migration_evicts_nothing(rig):
    rig.churn(6 * MIB, 1500)
    rig.churn(6 * MIB, 7000)
    rig.churn(MIB, 700)
    rig.restart()
    before, written = rig.names(), rig.stats()["written"]["checkpoint"]
    rig.cache.close()
    rig.flash.data[rig.superblock.anchors[1] * rig.flash.geometry.zone_size] ^= 1
    rig.open()
    assert rig.stats()["written"]["checkpoint"] > written
    rig.settle()
    assert rig.names() == before
    rig.restart()
    assert rig.names() == before


@pytest.mark.parametrize("mistake", [AttributeError, KeyError, TypeError, ValueError, MemoryError])
@pytest.mark.parametrize("place", ["cache.notes.Notes.replay", "zstorage.recovery.Recovery.scan"])
def test_a_programming_error_in_recovery_changes_nothing(tmp_path, monkeypatch, mistake, place):
    def fail(*_):
        raise mistake("injected")

    with Cache(path := tmp_path / "c.img", size="16M") as cache:
        cache["key"] = b"value"
    before = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(f"zcachefs.{place}", fail)
        with pytest.raises(FormatError, match=f"{mistake.__name__}.*Nothing was changed"):
            Cache(path)
    assert path.read_bytes() == before
    with Cache(path) as cache:
        assert cache["key"] == b"value"


def test_a_start_that_fails_after_its_first_barrier_keeps_the_contents(tmp_path, monkeypatch):
    with Cache(path := tmp_path / "c.img", size="16M") as cache:
        cache["key"] = b"value"
    with monkeypatch.context() as patch:
        patch.setattr("zcachefs.cache.scheduler.Scheduler.start", None)
        with pytest.raises(TypeError):
            Cache(path)
    with Cache(path) as cache:
        assert cache["key"] == b"value"


@pytest.mark.parametrize("made", ["empty", "by an earlier release"])
def test_an_image_is_private_however_it_was_made(tmp_path, made):
    (path := tmp_path / "c.img").touch()
    if made != "empty":
        Cache(path, size="16M").close()
    path.chmod(0o666)
    with Cache(path, size="16M"):
        assert path.stat().st_mode & 0o777 == 0o600


def test_a_file_that_is_refused_keeps_its_mode(tmp_path):
    (path := tmp_path / "notes").write_text("someone's")
    path.chmod(0o644)
    with pytest.raises(FormatError):
        Cache(path)
    assert path.stat().st_mode & 0o777 == 0o644


def test_an_image_that_cannot_be_made_private_is_refused(public_folder):
    Cache(path := public_folder / "c.img", size="16M").close()
    path.chmod(0o666)
    with as_user(1000), pytest.raises(UsageError, match="open to every user"):
        Cache(path)
    os.chown(path, 0, 1000)
    path.chmod(0o660)
    with as_user(1000), Cache(path) as cache:
        assert cache.add("key", b"value")
