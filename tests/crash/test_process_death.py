"""Promise 3: after the death of the process alone, a key is a miss or its latest version."""

import os
import stat
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.faulty import PowerCut
from tests.model import Model, StaleValue
from tests.rig import DIRECTORY, value_of
from zcachefs import Cache
from zcachefs.text.units import MIB
from zcachefs.zstorage import pending_copies


def die_repeatedly(rig, deaths):
    """Also in the midst of a call, and of recovery. The device keeps all that it was sent."""
    model = Model(rig, seed=4)
    rig.churn(3 * MIB, 1500)
    rig.churn(5 * MIB, 7000)
    for _ in range(deaths):
        rig.device.calls_until_cut = model.random.randrange(150)
        with suppress(PowerCut):
            while model.random.random() > 0.02:
                model.step()
                model.barrier()
        rig.discard()
        with suppress(PowerCut):
            rig.open(model.random.randrange(8))
        rig.discard()
        rig.open()
        model.after_crash()
    return model


def test_no_death_brings_back_an_old_value(make_rig, variant, full):
    model = die_repeatedly(make_rig(variant, identity="flash"), 2000 if full else 40)
    assert model.hits > 500


def test_without_the_file_the_harness_finds_stale_values(make_rig):
    with pytest.raises((StaleValue, AssertionError)):
        die_repeatedly(make_rig(), 40)


@pytest.fixture
def rig(make_rig):
    rig = make_rig(identity="flash")
    rig.set(b"key", b"old")
    rig.set(b"other", b"kept")
    rig.cache.sync()
    return rig


def revive(rig):
    rig.discard()
    rig.open()


def test_directories_are_as_they_were_last(rig):
    for name in (b"current", b"next"):
        rig.set(b"file", name, rig.cache.make_directory(rig.cache.root, name, DIRECTORY))
    rig.cache.sync()
    rig.cache.rename(rig.cache.root, b"current", rig.cache.root, b"previous")
    rig.cache.rename(rig.cache.root, b"next", rig.cache.root, b"current")
    revive(rig)
    assert rig.get(b"file", rig.cache.root.children[b"current"]) == b"next"


def test_a_start_in_another_environment_finds_the_file(rig, monkeypatch, runtime_directory):
    rig.delete(b"key")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(runtime_directory.parent))
    revive(rig)
    assert (rig.get(b"key"), rig.get(b"other")) == (None, b"kept")
    assert not any(runtime_directory.iterdir())


def test_the_file_of_an_earlier_run_is_not_believed(rig, runtime_directory):
    rig.delete(b"key")
    [path] = runtime_directory.iterdir()
    memory = path.read_bytes()
    revive(rig)
    rig.set(b"key", b"new")
    rig.cache.close()
    path.write_bytes(memory)
    rig.open()
    assert (rig.get(b"key"), rig.get(b"other")) == (b"new", b"kept")
    assert not path.exists()


@pytest.mark.parametrize("harm", ["remove", "empty", "flip"])
def test_a_file_that_is_lost_or_damaged_in_a_reboot_costs_what_a_power_cut_does(
    rig, runtime_directory, harm
):
    rig.set(b"key", b"new")
    rig.cache.sync()
    rig.set(b"key", b"newer")
    rig.discard()
    [path] = runtime_directory.iterdir()
    memory = bytearray(path.read_bytes())
    memory[47] ^= 0x40  # The top of the invalidation's version.
    path.write_bytes(memory if harm == "flip" else b"")
    if harm == "remove":
        path.unlink()
    rig.open()
    assert (rig.get(b"key"), rig.get(b"other")) == (b"new", b"kept")


def test_a_file_that_is_removed_under_a_running_cache_is_made_again(rig, runtime_directory):
    [path] = runtime_directory.iterdir()
    path.unlink()
    rig.cache.sync()
    rig.delete(b"key")
    revive(rig)
    assert rig.get(b"key") is None


def test_more_than_the_file_first_holds(rig):
    names = [b"key%d" % number for number in range(8000)]
    for name in names:
        rig.set(name, value_of(name, 20))
    rig.cache.sync()
    for name in names:
        rig.delete(name)
    revive(rig)
    assert rig.names() == [b"key", b"other"]


def test_with_no_runtime_directory_it_warns_once_and_works(make_rig, monkeypatch, caplog, tmp_path):
    monkeypatch.delenv("XDG_RUNTIME_DIR")
    monkeypatch.setattr(pending_copies, "_SHARED_MEMORY", str(tmp_path / "absent"))
    rig = make_rig(identity="flash")
    rig.set(b"key", b"value")
    rig.cache.sync()
    assert (rig.get(b"key"), rig.stats()["pending_file"]) == (b"value", None)
    [record] = caplog.records
    assert "cannot use a runtime directory" in record.message


def test_kill_9_of_a_real_process(tmp_path, variant, runtime_directory):
    path = tmp_path / "cache.img"
    with Cache(path, size="16M", policy=variant.policy, options=variant.options) as cache:
        for key in ("price", "token", "other"):
            cache.set(key, b"old")
    script = f"""if True:
        import os, zcachefs
        cache = zcachefs.Cache({str(path)!r}, sync_interval=0)
        if not os.fork():
            raise SystemExit
        os.wait()
        cache.set("price", b"new")
        cache.delete("token")
        os.kill(os.getpid(), 9)
    """
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    [left] = runtime_directory.iterdir()
    assert (stat.S_IMODE(left.stat().st_mode), left.stat().st_uid) == (0o600, os.geteuid())
    with Cache(path) as cache:
        kept = {} if variant.policy == "filter" else {"other": b"old"}
        assert cache.get_many(["price", "token", "other"]) == kept
    assert not any(runtime_directory.iterdir())
