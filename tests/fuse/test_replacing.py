"""A name that is replaced opens, and never as an old version; and no program sees ESTALE."""

import os
import threading
from collections import Counter
from contextlib import closing

import pytest
from pymemcache.client.base import Client

from tests.rig import FILE, value_of
from tests.running import free_port, patched
from zcachefs.cache.opening import open_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.text.units import MIB

LATE = """
    import time, pyfuse3
    invalidate = pyfuse3.invalidate_entry
    pyfuse3.invalidate_entry = lambda *key: time.sleep(0.1) or invalidate(*key)
"""
"""As when the directory is locked."""


@pytest.fixture
def mount(services, request):
    port, statements = free_port(), getattr(request, "param", "")
    mount = services.mount("--memcached", port, size="32M", command=patched(statements))
    with closing(Client(("127.0.0.1", port), default_noreply=False)) as mount.client:
        yield mount


def version(serial):
    return value_of(serial, [20, 6000, 140_000][serial % 3] + serial)


def serial_of(value):
    serial = int(value[1 : value.index(b">")])
    assert value == version(serial)
    return serial


@pytest.mark.parametrize(
    "ways",
    [
        pytest.param("rename", marks=pytest.mark.full),
        pytest.param("set", marks=pytest.mark.full),
        "rename set",
        "link",
    ],
)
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
            elif ways == "link":
                (mount.path / "first").write_bytes(version(serial))
                os.link(mount.path / "first", mount.path / "new")
                os.rename(mount.path / "new", target)
                os.unlink(mount.path / "first")
            else:
                (mount.path / "new").write_bytes(version(serial))
                os.rename(mount.path / "new", target)
            latest[0] = serial
    finally:
        done.set()
        for reader in readers:
            reader.join()
    assert seen.keys() == {True}


@pytest.mark.parametrize("mount", [LATE], ids=["late"], indirect=True)
@pytest.mark.parametrize("keeper", ["descriptor", "link"])
@pytest.mark.parametrize("change", ["set", "delete", "flush_all"])
def test_a_name_has_changed_once_another_front_replies(mount, change, keeper):
    path, other = mount.path / "a", mount.path / "folder/b"
    other.parent.mkdir()
    path.write_text("old")
    with open(path) as old:
        if keeper == "link":
            os.link(path, other)
            old.close()
        arguments = {"set": ("a", b"newer"), "delete": ("a",), "flush_all": ()}[change]
        getattr(mount.client, change)(*arguments)
        assert (path.exists() and path.stat().st_size) == (5 if change == "set" else False)
        assert (other.read_text() if old.closed else old.read()) == "old"


def test_names_that_were_replaced_do_not_pin_the_cache(mount):
    for number in range(60):
        mount.client.set(str(number), b"")
        assert (mount.path / str(number)).exists()
        assert mount.client.set(str(number), bytes(1_000_000))
        assert (mount.path / str(number)).exists()


def test_a_descriptor_goes_on_answering_for_what_has_gone(mount):
    (mount.path / "folder").mkdir()
    for name in ("unlinked", "replaced", "closed"):
        (mount.path / name).write_text("old")
    names = "folder", "unlinked", "closed"
    folder, unlinked, closed = (os.open(mount.path / name, os.O_PATH) for name in names)
    mount.client.set("closed", b"newer")
    with open(mount.path / "replaced") as replaced:
        mount.client.set("replaced", b"newer")
        with open(f"/proc/self/fd/{replaced.fileno()}") as again:
            assert (again.read(), (mount.path / "replaced").read_text()) == ("old", "newer")
    (mount.path / "folder").rmdir()
    (mount.path / "unlinked").unlink()
    try:
        assert [os.fstat(each).st_nlink for each in (folder, unlinked, closed)] == [0, 0, 0]
        with pytest.raises(FileNotFoundError):
            os.open(f"/proc/self/fd/{unlinked}", os.O_RDONLY)
    finally:
        for each in (folder, unlinked, closed):
            os.close(each)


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


def test_a_touch_keeps_the_file_and_its_token(mount):
    path, other = mount.path / "a", mount.path / "b"
    path.write_text("value")
    os.link(path, other)
    os.setxattr(path, "user.x", b"1")
    before, (_, token) = path.stat(), mount.client.gets("a")
    assert mount.client.touch("a", 1000)
    assert (path.stat().st_ino, path.stat().st_nlink) == (before.st_ino, 2)
    assert sorted(os.listxattr(other)) == ["user.x", "user.zcachefs.ttl"]
    assert mount.client.gets("a") == (b"value", token)
    other.write_text("other")
    assert mount.client.cas("a", b"lost", token) is False


def test_what_another_front_appends_to_becomes_a_regular_file(mount):
    os.mkfifo(mount.path / "fifo")
    mount.client.append("fifo", b"value")
    assert (mount.path / "fifo").is_file()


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
