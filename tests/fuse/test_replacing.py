"""A name that is replaced opens, and never as an old version; and no program sees ESTALE."""

import os
import threading
from collections import Counter
from contextlib import closing

import pytest
from pymemcache.client.base import Client

from tests.rig import FILE, value_of
from tests.running import free_port
from zcachefs.cache.opening import open_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.units import MIB


@pytest.fixture
def mount(services):
    port = free_port()
    mount = services.mount("--memcached", port)
    with closing(Client(("127.0.0.1", port), default_noreply=False)) as mount.client:
        yield mount


def version(serial):
    return value_of(serial, [20, 6000, 140_000][serial % 3] + serial)


def serial_of(value):
    serial = int(value[1 : value.index(b">")])
    assert value == version(serial)
    return serial


@pytest.mark.parametrize("ways", ["rename", "set", "rename set"])
def test_readers_beside_a_stream_of_replacements(mount, ways):
    target, latest, seen, done = mount.path / "target", [0], Counter(), threading.Event()
    target.write_bytes(version(0))

    def read():
        while not done.is_set():
            least = latest[0]
            try:
                os.stat(target)
                os.listxattr(target)
                seen[serial_of(target.read_bytes()) >= least] += 1
            except (OSError, AssertionError) as error:
                seen[repr(error)[:80]] += 1

    readers = [threading.Thread(target=read) for _ in range(4)]
    for reader in readers:
        reader.start()
    try:
        for serial in range(1, 400):
            if ways.split()[serial % len(ways.split())] == "set":
                mount.client.set("target", version(serial))
            else:
                (mount.path / "new").write_bytes(version(serial))
                os.rename(mount.path / "new", target)
            latest[0] = serial
    finally:
        done.set()
        for reader in readers:
            reader.join()
    assert seen.keys() == {True}


def test_a_descriptor_goes_on_answering_for_what_has_gone(mount):
    (mount.path / "folder").mkdir()
    for name in ("unlinked", "replaced"):
        (mount.path / name).write_text("old")
    folder, unlinked = (os.open(mount.path / name, os.O_PATH) for name in ("folder", "unlinked"))
    with open(mount.path / "replaced") as replaced:
        mount.client.set("replaced", b"newer")
        with open(f"/proc/self/fd/{replaced.fileno()}") as again:
            assert (again.read(), (mount.path / "replaced").read_text()) == ("old", "newer")
    (mount.path / "folder").rmdir()
    (mount.path / "unlinked").unlink()
    try:
        assert (os.fstat(folder).st_nlink, os.fstat(unlinked).st_nlink) == (0, 0)
        with pytest.raises(FileNotFoundError):
            os.open(f"/proc/self/fd/{unlinked}", os.O_RDONLY)
    finally:
        os.close(folder)
        os.close(unlinked)


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_another_front_replaces_one_link_only(mount, order):
    (mount.path / "a").write_text("shared")
    os.link(mount.path / "a", mount.path / "b")
    assert mount.client.get("b") == b"shared"
    mount.client.set("a", b"its own")
    found = {name: (mount.path / name).read_text() for name in order}
    assert (found, (mount.path / "b").stat().st_nlink) == ({"a": "its own", "b": "shared"}, 1)


def test_a_descriptor_outlasts_the_link_by_which_it_came(mount):
    (mount.path / "a").write_text("shared")
    fd = os.open(mount.path / "a", os.O_PATH)
    try:
        os.link(mount.path / "a", mount.path / "b")
        (mount.path / "a").unlink()
        with open(f"/proc/self/fd/{fd}") as again:
            assert (again.read(), os.fstat(fd).st_nlink) == ("shared", 1)
    finally:
        os.close(fd)


def test_a_file_that_another_front_changes_is_a_new_one(mount):
    path = mount.path / "a"
    path.write_text("10")
    path.chmod(0o600)
    assert path.read_text() == "10"
    before = path.stat()
    mount.client.incr("a", 5)
    assert (path.read_text(), path.stat().st_mode) == ("15", before.st_mode)
    assert path.stat().st_ino != before.st_ino


def test_two_files_that_a_power_cut_left_with_one_number_stay_apart(services, tmp_path):
    cache = open_cache(str(tmp_path / "image"), FormatOptions(16 * MIB), RunOptions(8 * MIB))
    for name in (b"a", b"b"):
        cache.set(cache.root, name, b"same", 0, FILE.replace(number=5, uid=os.geteuid()).encode())
    cache.close()
    mount = services.mount(device=tmp_path / "image")
    assert sorted(os.listdir(mount.path)) == ["a", "b"]
    with open(mount.path / "a", "r+b", 0) as file:
        file.write(b"mine")
        assert (mount.path / "b").read_text() == "same"
    assert len({(mount.path / name).stat().st_ino for name in "ab"}) == 2
