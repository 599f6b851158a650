import errno
import os
from random import Random

import pytest

from tests.rig import value_of
from tests.running import patched, wait_until
from zcachefs.text.units import KIB, MIB


def test_evicted_files_vanish_from_stat_ls_and_open_alike(services):
    mount = services.mount(size="32M")
    names = [f"file{number}" for number in range(300)]
    (mount.path / "held").write_bytes(value_of("held", 900 * KIB))
    with open(mount.path / "held", "rb") as held:
        for name in names:
            (mount.path / name).write_bytes(value_of(name, 300 * KIB))
            os.stat(mount.path / name)
        mount.ask("sync")
        present = {name for name in names if (mount.path / name).exists()}
        assert held.read() == value_of("held", 900 * KIB)
    assert 60 < len(present) < 110
    assert set(os.listdir(mount.path)) == present | {"held"}
    for name in present:
        assert (mount.path / name).read_bytes() == value_of(name, 300 * KIB)
    (mount.path / names[0]).write_text("again")
    assert (mount.path / names[0]).read_text() == "again"


def test_a_bug_in_a_handler_is_eio_and_the_mount_lives(services):
    mount = services.mount(command=patched("zcachefs.fuse.metadata.changes_of = None"))
    (mount.path / "a").write_text("a")
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        os.truncate(mount.path / "a", 0)
    assert (mount.path / "a").read_text() == "a"
    mount.stop()
    assert "setattr failed" in mount.log
    mount.log = ""


def test_files_beyond_the_inode_table_work_as_well(services):
    mount = services.mount(command=patched("zcachefs.fuse.kernel._MOST_INODES = 50"))
    names = [f"file{number}" for number in range(1200)]
    for name in names:
        (mount.path / name).write_text(name)
    numbers = {name: (mount.path / name).stat().st_ino for name in names}
    mount.restart()
    listed = {entry.name: entry.inode() for entry in os.scandir(mount.path)}
    assert listed == numbers
    assert all((mount.path / name).read_text() == name for name in names)


def test_misses_are_lookups_that_lead_to_no_create(services):
    mount = services.mount("--ttl=1h")
    (mount.path / "a").write_text("a")
    assert (mount.path / "a").read_text() == (mount.path / "a").read_text()
    assert not (mount.path / "b").exists()
    figures = mount.ask("stats")
    assert (figures["hits"], figures["misses"], figures["sets"]) == (2, 1, 1)
    assert os.getxattr(mount.path / "a", "user.zcachefs.ttl") == b"3600"


def test_a_refused_file_is_written_without_error_and_gone(services):
    mount = services.mount("--admission=second-chance")
    before = mount.ask("stats")["written"]["data"]
    (mount.path / "big").write_bytes(bytes(5_000_000))
    wait_until(lambda: not (mount.path / "big").exists())
    mount.ask("sync")
    assert mount.ask("stats")["written"]["data"] == before
    (mount.path / "big").write_bytes(b"again" * 99_999)
    assert (mount.path / "big").read_bytes() == b"again" * 99_999


@pytest.mark.parametrize("size", [pytest.param(80 * KIB, marks=pytest.mark.full), 200 * KIB])
def test_a_full_mount_learns_from_failed_lookups_and_final_names(services, size):
    """Passes over twice the cache hit 28 to 37%, and 14 to 23% if the misses go unseen."""
    mount, random = services.mount("--sync-interval=0", size="32M"), Random(1)
    names, value, hits = [f"file{number}" for number in range(64 * MIB // size)], bytes(size), []
    for _ in range(5):
        for name in random.sample(names, len(names)):
            try:
                hits.append((mount.path / name).read_bytes() == value)
            except FileNotFoundError:
                hits.append(False)
                (mount.path / "tmp").write_bytes(value)
                os.rename(mount.path / "tmp", mount.path / name)
                os.chmod(mount.path / name, 0o444)
    assert sum(hits[2 * len(names) :]) > 0.24 * 3 * len(names)
    assert mount.ask("stats")["write_amplification"] < 1.25


def test_evicted_directories_vanish_and_df_says_how_many_more_fit(services):
    few = (
        "import zcachefs.cache.pruning as p; p._LEAST_DIRECTORIES = 640; p.BYTES_A_DIRECTORY = 1e9"
    )
    mount = services.mount(command=patched(few))
    for name in ("full", "open", "idle"):
        (mount.path / name).mkdir()
    (mount.path / "full" / "file").write_text("kept")
    opened = os.open(mount.path / "open", os.O_RDONLY)
    figures = os.statvfs(mount.path)
    assert (figures.f_files - figures.f_ffree, figures.f_favail) == (4, 636)
    for number in range(1500):
        (mount.path / str(number)).mkdir()
    wait_until(lambda: not (mount.path / "idle").exists())
    assert os.listdir(opened) == []
    os.close(opened)
    listed, figures = os.listdir(mount.path), os.statvfs(mount.path)
    assert {"full", "open", "1499"} <= set(listed)
    assert figures.f_files - figures.f_ffree == len(listed) + 1
    assert 0 < figures.f_favail == 639 - len(listed)
    (mount.path / "idle").mkdir()
    (mount.path / "idle" / "file").write_text("again")
