"""A value gets the mode that its writer's umask allows, and never widens one that it replaces."""

import stat

import pytest

from tests.rig import DIRECTORY
from zcachefs.cache.attributes import Attributes, meta_of_mode
from zcachefs.cache.keyspace import Keyspace
from zcachefs.cache.modes import Writer
from zcachefs.policies.records import CHUNKED, TOMBSTONE, Record, decode

UMASKS = 0o022, 0o077, 0o002, 0o027, 0o007, 0o000
USUAL_MODES = [0o666 & ~each for each in UMASKS]


def store(rig, name, umask=0o022, folder=None, size_bytes=10):
    rig.cache.set(folder or rig.cache.root, name, bytes(size_bytes), 0, b"", Writer(umask))


def write_file(rig, name, mode, folder=None, gid=None):
    attributes = Attributes.default(stat.S_IFREG | mode, 0)
    attributes = attributes if gid is None else attributes.replace(gid=gid)
    file = rig.cache.create(folder or rig.cache.root, name, attributes)
    file.write(0, b"secret")
    return file


def mode_of(rig, name, folder=None):
    return stat.S_IMODE(rig.cache.stat(folder or rig.cache.root, name).attributes.mode)


@pytest.mark.parametrize("name", [b"", b"key", bytes(127), bytes(128), bytes(255)], ids=len)
def test_every_mode_survives_a_record_and_the_usual_ones_take_no_room(name):
    for flags in (0, CHUNKED, 0xF0):
        plain = Record(1, 0, name, b"value", 7, 9, b"", flags)
        for mode in range(0, 0o667, 2):
            record = Record(1, 0, name, b"value", 7, 9, meta_of_mode(mode), flags)
            again, size_bytes = decode(record.encode())
            assert (again.name, again.value, again.meta) == (name, b"value", record.meta)
            assert (again.flags, again.expires_ms, size_bytes) == (flags, 9, record.size_bytes)
            is_free = mode in USUAL_MODES and len(name) < 128 and flags != CHUNKED
            assert size_bytes == plain.size_bytes + (0 if is_free else 2)
    assert decode(Record(1, 0, name, b"", flags=TOMBSTONE).encode())[0].flags == TOMBSTONE


def test_modes_last_under_every_policy(rig):
    names = {b"%o-%d" % (umask, size): (umask, size) for umask in UMASKS for size in (9, 70_000)}
    for name, (umask, size_bytes) in names.items():
        store(rig, name, umask, size_bytes=size_bytes)
    for _ in range(2):
        listed = {
            name: e.attributes.mode & 0o777 for _, name, e in rig.cache.entries(rig.cache.root)
        }
        assert listed == {name: 0o666 & ~umask for name, (umask, _) in names.items()}
        assert rig.stats()["objects"] == len(names)
        rig.restart()


@pytest.mark.parametrize("where", ["root", "below"])
@pytest.mark.parametrize("old", ["key", "file", "open file", "link", "after a power cut"])
def test_a_value_keeps_within_the_mode_that_it_replaces(make_rig, where, old):
    cache = (rig := make_rig()).cache
    other = cache.make_directory(cache.root, b"other", DIRECTORY)
    folder, other = (cache.root, other) if where == "root" else (other, cache.root)
    store(rig, b"first", folder=folder)
    if old == "key":
        store(rig, b"name", 0o077, folder)
    elif old == "link":
        cache.link(file := write_file(rig, b"elsewhere", 0o644, other), folder, b"name")
        file.update(mode=stat.S_IFREG | 0o600)
        file.release()
    elif old == "open file":
        write_file(rig, b"name", 0o600, folder)
    else:
        write_file(rig, b"name", 0o600, folder).release()
    if old == "after a power cut":
        rig.crash_ahead_of_the_journal()
        folder = rig.engine.tree.by_id[folder.id]
    store(rig, b"name", folder=folder)
    store(rig, b"new", folder=folder)
    assert (mode_of(rig, b"name", folder), mode_of(rig, b"new", folder)) == (0o600, 0o644)


def test_a_group_s_rights_do_not_pass_to_another_group(make_rig):
    write_file(rig := make_rig(), b"name", 0o640, gid=4321).release()
    store(rig, b"name")
    assert mode_of(rig, b"name") == 0o600


@pytest.mark.parametrize("size_bytes", [1, 9000])
def test_a_change_in_place_keeps_the_mode(make_rig, size_bytes):
    rig = make_rig()
    private, public = (Keyspace(rig.cache, rig.cache.root, Writer(each)) for each in (0o077, 0))
    private.add(b"value", bytes(size_bytes), 0)
    private.incr(b"counter", 1, 0)
    assert public.touch(b"value", 5000)
    assert public.swap(b"value", bytes(size_bytes), b"new")
    assert public.incr(b"counter", 1, 0) == 2
    assert (mode_of(rig, b"value"), mode_of(rig, b"counter")) == (0o600, 0o600)


def test_a_write_reads_nothing_while_no_mode_is_narrower(make_rig):
    def reads_for_overwriting():
        store(rig, b"name", size_bytes=5000)
        rig.restart()
        before = rig.stats()["device_reads"]
        store(rig, b"name")
        return rig.stats()["device_reads"] - before

    rig = make_rig()
    assert reads_for_overwriting() == 0
    store(rig, b"private", 0o077)
    assert reads_for_overwriting() == 1
    rig.cache.clear(rig.cache.root)
    assert reads_for_overwriting() == 0
