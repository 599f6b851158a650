"""The death of the process, with a new runtime directory for the next start, as in a container."""

import os
import shutil
import signal
import subprocess
import sys
from textwrap import dedent

import pytest

from tests.running import zcachefs
from tests.tools import need_root, run
from zcachefs import Cache
from zcachefs.text.units import MIB
from zcachefs.zstorage import pending
from zcachefs.zstorage.mirror import Mirror

KEYS = [f"key{number}" for number in range(3000)]
CHANGE = """
    keys = [f"key{number}" for number in range(3000)]
    cache.set_many(dict.fromkeys(keys[::2], b"new"))
    for key in keys[1::2]:
        del cache[key]
"""


def fill(path, **settings):
    with Cache(path, **settings) as cache:
        cache.set_many(dict.fromkeys([*KEYS, "bystander"], b"old"))


def die_after(path, statements, runtime_directory):
    opening = "import os, sys, zcachefs\ncache = zcachefs.Cache(sys.argv[1], sync_interval=0)"
    script = f"{opening}\n{dedent(statements)}\nos.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    for file in runtime_directory.glob("zcachefs-*"):
        file.unlink()


def old_keys(path):
    with Cache(path) as cache:
        return [
            key for key, value in cache.get_many([*KEYS, "bystander"]).items() if value == b"old"
        ]


@pytest.fixture
def image(tmp_path):
    fill(tmp_path / "cache.img", size="16M")
    return tmp_path / "cache.img"


@pytest.mark.parametrize("policy", ["region", "setgroup", "hierarchical"])
def test_an_image_stays_warm_and_right(tmp_path, runtime_directory, policy):
    fill(image := tmp_path / "cache.img", size="16M", policy=policy)
    die_after(image, CHANGE, runtime_directory)
    assert (old_keys(image), image.stat().st_size) == (["bystander"], 16 * MIB)


@pytest.mark.parametrize("step", ["copy", "second death", "grow", "shrink"])
def test_an_image_stays_so_through_what_comes_next(image, runtime_directory, step):
    die_after(image, CHANGE, runtime_directory)
    if step == "copy":
        image = shutil.copy(image, image.with_name("copy.img"))
    elif step == "second death":
        die_after(image, "", runtime_directory)
    else:
        if step == "shrink":
            zcachefs("resize", image, "--size=24M")
            die_after(image, "", runtime_directory)
        zcachefs("resize", image, "--size=20M")
        assert image.stat().st_size == 20 * MIB
    assert old_keys(image) == ["bystander"]


@pytest.mark.parametrize("harm", ["cut", "flip"])
def test_with_both_copies_gone_it_starts_empty(image, runtime_directory, caplog, harm):
    die_after(image, CHANGE, runtime_directory)
    with image.open("r+b") as file:
        if harm == "cut":
            file.truncate(16 * MIB)
        else:
            os.pwrite(file.fileno(), b"damage", 16 * MIB + 5000)
    assert old_keys(image) == []
    assert "the record of its last changes is gone" in caplog.text


@pytest.mark.parametrize(("mark", "count"), [("rebooted", "3001"), ("container", "0")])
def test_a_new_boot_id_is_a_power_cut_unless_a_container_made_it_up(
    image, runtime_directory, mark, count
):
    need_root()
    die_after(image, "", runtime_directory)
    os.truncate(image, 16 * MIB)
    script = f"""
        mount -t tmpfs none /run; mkdir /run/systemd; echo new > /run/systemd/{mark}
        mount --bind /run/systemd/{mark} /proc/sys/kernel/random/boot_id
        "$0" -c 'import sys, zcachefs; print(len(zcachefs.Cache(sys.argv[1])))' "$1"
    """
    assert run("unshare", "-m", "sh", "-ec", script, sys.executable, image).strip() == count


def test_a_block_device_starts_empty(tmp_path, runtime_directory):
    need_root()
    (backing := tmp_path / "backing").write_bytes(bytes(16 * MIB))
    device = run("losetup", "--find", "--show", backing).strip()
    try:
        zcachefs("format", device)
        fill(device)
        die_after(device, CHANGE, runtime_directory)
        assert old_keys(device) == []
    finally:
        run("losetup", "--detach", device)


def test_a_copy_that_is_cut_under_the_process_does_not_kill_it(image, runtime_directory):
    """A full or failed file system gives the same signal. The next barrier makes the copy again."""
    cut = """
    os.truncate(sys.argv[1], 16 << 20)
    os.truncate(cache.stats()["pending_file"], 0)
    cache["key0"] = b"new"
    cache.sync()
    """
    die_after(image, cut + CHANGE, runtime_directory)
    assert old_keys(image) == ["bystander"]


def test_a_bus_error_of_the_program_s_own_still_ends_it(image):
    script = """
        import mmap, sys, tempfile, zcachefs
        cache, file = zcachefs.Cache(sys.argv[1]), tempfile.TemporaryFile()
        file.truncate(4096)
        mapping = mmap.mmap(file.fileno(), 4096)
        file.truncate(0)
        mapping[0]
    """
    result = subprocess.run([sys.executable, "-c", dedent(script), image], cwd=image.parent)
    assert result.returncode == -signal.SIGBUS


def test_barriers_do_not_write_the_copy_out(image):
    def dirtied_bytes():
        with open("/proc/self/io") as figures:
            return int(dict(line.split(": ") for line in figures)["write_bytes"])

    with Cache(image, sync_interval=0) as cache:
        before, counted = dirtied_bytes(), cache.stats()["device_bytes_written"]
        for key in KEYS[:50]:
            del cache[key]
            cache.sync()
        counted = cache.stats()["device_bytes_written"] - counted
        assert dirtied_bytes() - before < counted + 25 * 4096


def test_a_copy_whose_pages_are_of_different_ages_is_not_believed(tmp_path):
    entries, ages = pending.Pending(), []
    with open(tmp_path / "copy", "w+b") as file:
        entries.copy_to(mirror := Mirror(file.fileno(), 0))
        for mark in (1, 2):
            entries.take(mark)
            entries.forget_taken()
            for version in range(400):
                entries.invalidate(mark, 7, version)
            ages.append(os.pread(file.fileno(), MIB, 0))
        mirror.close()
    assert pending.entries_after(ages[1], 2) == [(2, 7, version) for version in range(400)]
    between_entries = 8 * 3 * 171
    assert pending.entries_after(ages[1][:between_entries] + ages[0][between_entries:], 2) is None
