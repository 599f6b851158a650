"""Builds the first release from the history, and opens what its real mount and export leave."""

import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path
from random import Random
from subprocess import PIPE, Popen

import pytest

from tests.fuse.origin.trees import survey
from tests.nbd.client import hit_ratio_of_a_pass
from tests.rig import value_of
from tests.running import patched, zcachefs
from tests.tools import run
from zcachefs.text.units import MIB

CHECKOUT = Path(__file__).resolve().parents[2]
COMMIT = "1f64000"
DIES_IN_A_WRITE = """
    import itertools, os, zcachefs.zstorage.medium as medium
    numbers, write = itertools.count(), medium.Medium.write
    def dying(self, position, data):
        if next(numbers) == {}:
            write(self, position, data[: len(data) // 8192 * 4096])
            os.kill(os.getpid(), 9)
        write(self, position, data)
    medium.Medium.write = dying
"""

pytestmark = pytest.mark.full


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """Its command."""
    folder = tmp_path_factory.mktemp("release")
    run("git", "clone", "-q", CHECKOUT, folder)
    run("git", "checkout", "-q", COMMIT, cwd=folder)
    run(folder / "scripts" / "setup")
    return (folder / ".venv" / "bin" / "zcachefs",)


def write_over(root):
    """Twice the cache, with replacements, renames and deletions. Returns the latest values."""
    random, latest = Random(1), {}
    for number in range(8):
        (root / str(number)).mkdir()
        (root / str(number) / "symlink").symlink_to("file1")
    for serial in range(12_000):
        name = f"{random.randrange(8)}/file{random.randrange(1000)}"
        size_bytes = random.choices([0, 100, 700, 1500, 9000, 400_000], [1, 40, 40, 20, 8, 1])[0]
        latest[name] = value_of(serial, size_bytes)
        (root / name).write_bytes(latest[name])
        with suppress(FileNotFoundError):
            (root / name).read_bytes()
            if serial % 9 == 0:
                (root / name).rename(root / f"{name}.renamed")
                latest[f"{name}.renamed"] = latest.pop(name)
            elif serial % 9 == 1:
                (root / name).unlink()
                del latest[name]
    return latest


def contents(services, image):
    mount = services.mount(device=image)
    found = survey(mount.path)
    mount.stop()
    return found


def first_release_s_contents(services, image, command):
    """It may evict as it starts, so files can vanish during the first look."""
    mount = services.mount(device=image, command=command)
    with suppress(FileNotFoundError):
        survey(mount.path)
    found = survey(mount.path)
    mount.stop()
    return found


def dies_in_a_write(image, number):
    """False if the start, and with it the migration, makes fewer writes."""
    command = *patched(DIES_IN_A_WRITE.format(number)), "serve", image, "--ram=8M"
    with Popen(command, stderr=PIPE, text=True) as process:
        has_started = any("serving" in line for line in process.stderr)
        process.kill()
    assert process.returncode == -9
    return not has_started


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_full_cache_opens_whole_even_if_the_migration_is_killed(
    services, first_release, variant, ending, tmp_path
):
    def copy():
        return shutil.copy(mount.device, tmp_path / "copy")

    mount = services.mount(*variant.flags, size="32M", command=first_release)
    latest = write_over(mount.path)
    assert mount.ask("stats")["zone_resets"] > 10
    getattr(mount, ending)()
    zcachefs("check", mount.device)
    theirs = first_release_s_contents(services, copy(), first_release)
    ours = contents(services, copy())
    assert len(theirs) > 500
    lost = [name for name in theirs if ours.get(name) != theirs[name]]
    # After a crash each release's `filter` loses a few to collisions, but not the same few.
    assert len(lost) <= len(theirs) // 300 * ((variant.policy, ending) == ("filter", "kill"))
    assert ours.keys().isdisjoint(lost)
    assert [name for name in ours.keys() - theirs.keys() if ours[name][-1] != latest[name]] == []
    services.mount(device=copy()).kill()
    after_any_kill = contents(services, tmp_path / "copy")
    assert after_any_kill == ours or variant.policy == "filter"  # Which loses its tier.
    for number in count():
        has_died = dies_in_a_write(image := copy(), number)
        assert contents(services, image) in (ours, after_any_kill), number
        if not has_died:
            break
    assert number > 3
    zcachefs("check", image)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_an_export_stays_warm(services, first_release, variant, ending, tmp_path):
    (origin := tmp_path / "origin").write_bytes(Random(0).randbytes(6 * MIB))
    flags = "--origin", origin, f"--nbd=unix:{tmp_path}/nbd"
    old = services.mount(*flags, *variant.flags, command=first_release)
    assert hit_ratio_of_a_pass(old, tmp_path / "nbd", origin) == 0
    old.ask("sync")
    getattr(old, ending)()
    new = services.serve(*flags, device=old.device)
    assert hit_ratio_of_a_pass(new, tmp_path / "nbd", origin) == 1
