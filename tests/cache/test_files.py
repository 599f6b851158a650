"""What a change of name or attributes costs and keeps, and what a failed write leaves."""

import math

import pytest

from tests.faulty import Fault
from tests.rig import DIRECTORY, FILE, value_of
from zcachefs.cache import xattrs
from zcachefs.cache.modes import Writer
from zcachefs.errors import DeviceError, TooLargeError
from zcachefs.text.units import KIB, MIB

NAMES = [b"file%d" % number for number in range(60)]


def written(rig):
    rig.cache.sync()
    return rig.stats()["device_bytes_written"]


CHANGES = {
    "chmod": lambda rig, file: file.update(mode=FILE.mode | 1),
    "xattr": lambda rig, file: file.set_xattr(b"user.a", b"value"),
    "rename": lambda rig, file: rig.cache.rename(
        file.folder, file.name, file.folder, file.name + b"'"
    ),
    "link": lambda rig, file: rig.cache.link(file, file.folder, file.name + b"'"),
}


@pytest.mark.sampled
@pytest.mark.parametrize("size", [4 * KIB + 1, 8 * KIB, 30_000])
@pytest.mark.parametrize("change", CHANGES)
def test_contents_are_not_written_again_and_outlast_a_crash(rig, change, size):
    for name in NAMES:
        rig.set(name, value_of(name, size))
    rig.engine.scheduler.checkpoint()
    before = written(rig)
    for name in NAMES:
        with rig.opened(name) as file:
            CHANGES[change](rig, file)
    assert written(rig) - before < 512 * len(NAMES)
    for again in (rig.crash, rig.restart):
        again()
        suffix = b"'" * (change in ("rename", "link"))
        assert all(rig.get(name + suffix) == value_of(name, size) for name in NAMES)
    rig.cache.close()
    assert rig.check().problems == []


def test_nor_are_large_extended_attributes(make_rig):
    rig, big = make_rig(), {b"user.big": value_of("x", xattrs.MOST_BYTES)}
    for name in NAMES:
        rig.write_file(name, name)
        with rig.opened(name) as file:
            file.set_xattr(*next(iter(big.items())))
    before = written(rig)
    for name in NAMES:
        with rig.opened(name) as file:
            file.update(uid=1)
    assert written(rig) - before < 512 * len(NAMES)
    rig.crash()
    with rig.opened(NAMES[0]) as file:
        file.truncate(0)
        file.write(0, bytes(20_000))
    with rig.opened(NAMES[0]) as file:
        assert (file.xattrs(), file.read(0, 99_999)) == (big, bytes(20_000))
        file.set_xattr(b"user.big", None)
    for name in NAMES:
        rig.delete(name)
    assert rig.stats()["live_bytes"] == 0


@pytest.mark.parametrize("why", ["it is open", "it is read often"])
def test_a_value_that_became_a_chunk_is_rescued(make_rig, why):
    rig, value = make_rig(), value_of("v", 6000)
    rig.churn(8 * MIB, 6000)
    rig.set(b"old", value)
    rig.cache.sync()
    rig.cache.rename(rig.cache.root, b"old", rig.cache.root, b"new")
    file = rig.cache.open(rig.cache.root, b"new") if why == "it is open" else None
    for number in range(4000):
        rig.set(b"%d" % number, bytes(6000))
        assert file or number % 20 or rig.get(b"new") == value
    if file:
        assert file.read(0, 6000) == value
        file.release()
    rig.cache.sync()
    rig.crash()
    assert (rig.get(b"old"), rig.get(b"new")) == (None, value)


def test_a_file_keeps_its_number_and_a_new_value_gets_another(rig):
    def number(name):
        return rig.cache.stat(rig.cache.root, name).attributes.number

    rig.set(b"key", value_of("v", 3000))
    first = number(b"key")
    rig.cache.rename(rig.cache.root, b"key", rig.cache.root, b"moved")
    with rig.opened(b"moved") as file:
        file.write(0, b"changed")
        rig.cache.link(file, rig.cache.root, b"key")
    rig.restart()
    assert number(b"key") == number(b"moved") == first
    rig.set(b"key", b"another")
    assert number(b"key") != number(b"moved") == first
    for name in (b"a", b"b"):
        rig.write_file(name, b"")
    assert len({first, *map(number, (b"key", b"a", b"b"))}) == 4


@pytest.mark.parametrize("is_linked", [False, True])
@pytest.mark.parametrize("cause", ["too large", "the device"])
def test_a_file_whose_write_failed_is_absent_once_closed(make_rig, cause, is_linked):
    rig = make_rig()
    rig.write_file(b"file", b"a prefix")
    with rig.opened(b"file") as file:
        if is_linked:
            rig.cache.link(file, rig.cache.root, b"link")
        if cause == "too large":
            with pytest.raises(TooLargeError):
                file.write(8, bytes(8 * MIB))
        else:
            rig.device.faults.append(Fault("write", times=math.inf))
            with pytest.raises(DeviceError):
                file.write(8, bytes(2 * MIB))
            rig.device.faults.clear()
        file.write(0, b"later writes do not mend it")
    for _ in range(2):
        assert rig.names() == []
        rig.restart()
    assert rig.stats()["live_bytes"] == 0


def test_a_refused_truncation_loses_nothing_and_an_emptied_file_starts_afresh(make_rig):
    rig = make_rig()
    rig.write_file(b"file", b"whole")
    with rig.opened(b"file") as file, pytest.raises(TooLargeError):
        file.truncate(1 << 40)
    assert rig.get(b"file") == b"whole"
    with rig.opened(b"file") as file:
        with pytest.raises(TooLargeError):
            file.write(1 << 40, b"x")
        file.truncate(0)
        file.write(0, b"again")
    assert rig.get(b"file") == b"again"


@pytest.mark.parametrize("ending", ["crash", "restart"])
def test_directories_keep_their_attributes_and_their_exchanges(make_rig, ending):
    rig = make_rig()
    cache, root = rig.cache, rig.cache.root
    one, other = (cache.make_directory(root, name, DIRECTORY) for name in (b"one", b"other"))
    rig.write_file(b"file", value_of("f", 5000))
    cache.set_directory_xattr(one, b"user.a", b"1")
    cache.update_directory(one, atime_ns=5)
    cache.exchange(root, b"one", root, b"other")
    cache.exchange(root, b"one", root, b"file")
    cache.sync()
    getattr(rig, ending)()
    children = rig.cache.root.children
    assert {name: each.id for name, each in children.items()} == {
        b"other": one.id,
        b"file": other.id,
    }
    assert xattrs.decode(children[b"other"].xattrs) == {b"user.a": b"1"}
    assert children[b"other"].attributes == one.attributes
    assert (rig.get(b"one"), rig.get(b"file")) == (value_of("f", 5000), None)


@pytest.mark.parametrize("ending", ["settle", "crash", "restart"])
def test_a_cleared_directory_still_lies_under_its_top_directory(make_rig, ending):
    rig = make_rig()
    inner = rig.cache.make_directories([b"top", b"inner"], Writer())
    rig.cache.clear(inner)
    old_space = inner.space
    rig.cache.clear(inner)
    getattr(rig, ending)()
    top_directory = rig.engine.tree.top_directory
    assert (top_directory(inner.space), top_directory(old_space)) == (inner.parent.id, 0)
    rig.cache.remove_directory(rig.cache.directory_at([b"top", b"inner"]))
    assert top_directory(inner.space) == 0
