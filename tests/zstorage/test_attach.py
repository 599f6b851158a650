import fcntl
import os
from contextlib import nullcontext
from pathlib import Path

import crcmod
import pytest

from tests.tools import run
from tests.zstorage.media import claim, loop_device, sparse_file, stamp
from zcachefs.errors import DeviceError, FormatError, InUseError, UsageError
from zcachefs.text.units import MIB
from zcachefs.zstorage import signatures
from zcachefs.zstorage.attach import attach, is_new
from zcachefs.zstorage.device import PAGE_BYTES

SIZE = 32 * MIB


def poke(path, position, data):
    with open(path, "r+b") as file:
        file.seek(position)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def superblock_of(path):
    device, superblock = attach(str(path))
    device.close()
    return superblock


def make_ext4(path):
    run("mkfs.ext4", "-qF", "-E", "nodiscard", path)


def make_partition_table(path):
    entry = b"\0\0\0\0\x83\0\0\0" + (2048).to_bytes(4, "little") + (49152).to_bytes(4, "little")
    poke(path, 446, entry.ljust(64, b"\0") + b"\x55\xaa")


def make_raid_member(path):
    """An md 0.90 superblock: it lies at the end, and leaves the start blank."""
    words = [0xA92B4EFC, 0, 90, 0, 0, 1, 0, 1, (SIZE - 65536) // 1024]
    poke(path, SIZE - 65536, b"".join(word.to_bytes(4, "little") for word in words))


def make_lvm_volume(path):
    body = ((32).to_bytes(4, "little") + b"LVM2 001" + b"a" * 32).ljust(492, b"\0")
    checksum = crcmod.mkCrcFun(0x104C11DB7, initCrc=0xF597A6CF)(body)
    poke(path, 512, b"LABELONE" + (1).to_bytes(8, "little") + checksum.to_bytes(4, "little") + body)


OWNERS = {
    r"file system \(ext4\)": make_ext4,
    "swap": lambda path: run("mkswap", path),
    r"partition table \(dos\)": make_partition_table,
    "RAID member": make_raid_member,
    "LVM": make_lvm_volume,
    "other data": lambda path: poke(path, 70000, b"thesis"),
}


@pytest.fixture
def image(tmp_path):
    return sparse_file(tmp_path / "image", SIZE)


@pytest.fixture
def loop(image):
    with loop_device(image) as path:
        yield path


@pytest.fixture(params=["image", "loop"])
def path(request, image):
    with loop_device(image) if request.param == "loop" else nullcontext(image) as path:
        yield path


@pytest.mark.parametrize("found", OWNERS)
def test_other_data_is_named_and_kept_until_forced(path, found):
    OWNERS[found](path)
    before = Path(path).read_bytes()
    with pytest.raises(FormatError, match=f"{found}.*--force"):
        stamp(path)
    with pytest.raises(FormatError, match="not a zcachefs cache"):
        attach(path)
    assert Path(path).read_bytes() == before
    assert stamp(path, force=True) == superblock_of(path)
    assert signatures.find_signature(path) is None


def test_a_cache_is_not_formatted_twice(path):
    stamp(path)
    with pytest.raises(FormatError, match="already holds a cache"):
        stamp(path)


def test_a_lost_first_superblock_costs_nothing(path):
    superblock = stamp(path, None, 2 * MIB)
    poke(path, 0, bytes(PAGE_BYTES))
    assert superblock_of(path) == superblock
    with pytest.raises(FormatError, match="already holds a cache"):
        stamp(path)


def test_two_damaged_superblocks_are_reported(path):
    superblock = stamp(path)
    for position in (100, superblock.geometry.zone_size + 100):
        poke(path, position, b"\xff")
    with pytest.raises(FormatError, match="both superblocks"):
        attach(path)


def test_a_new_owner_is_not_repaired_away_from_the_second_superblock(path):
    superblock = stamp(path, None, 2 * MIB)
    run("mkswap", path)
    assert Path(path).read_bytes()[2 * MIB :].startswith(superblock.encode())
    with pytest.raises(FormatError, match="holds swap"):
        attach(path)


def test_an_earlier_format_never_comes_back(path):
    stamp(path, None, 3 * MIB)
    stamp(path, None, MIB, force=True)
    for position in (0, MIB):
        poke(path, position, bytes(PAGE_BYTES))
    with pytest.raises(FormatError, match="not a zcachefs cache"):
        attach(path)


def test_a_mounted_device_is_refused_even_with_force(loop, image, tmp_path):
    make_ext4(loop)
    (mountpoint := tmp_path / "my disk").mkdir()
    run("mount", loop, mountpoint)
    try:
        with pytest.raises(InUseError, match=f"mounted on {mountpoint}"):
            stamp(loop, force=True)
        with pytest.raises(InUseError, match=f"in use as {loop}"):
            stamp(image, force=True)
    finally:
        run("umount", mountpoint)


def test_nobody_else_can_claim_our_block_device(loop):
    stamp(loop)
    device, _ = attach(loop)
    with pytest.raises(OSError, match="busy"):
        os.open(loop, os.O_RDONLY | os.O_EXCL)
    device.close()


def test_the_lock_that_udev_takes_while_probing_is_no_obstacle(loop):
    with open(loop, "rb") as udev:
        fcntl.flock(udev, fcntl.LOCK_SH)
        assert stamp(loop) == superblock_of(loop)


def test_size_uses_part_of_a_block_device_and_no_more_than_it_has(loop):
    with pytest.raises(UsageError, match="more than"):
        stamp(loop, 2 * SIZE)
    assert stamp(loop, 16 * MIB).geometry.size_bytes == 16 * MIB


def test_a_block_device_is_not_taken_for_blank_without_blkid(loop, monkeypatch):
    monkeypatch.setattr(signatures.shutil, "which", lambda *_, **__: None)
    with pytest.raises(DeviceError, match="without blkid"):
        stamp(loop)
    monkeypatch.undo()


def test_no_image_is_made_for_an_absent_drive():
    with pytest.raises(UsageError, match="no device"):
        stamp("/dev/zcachefs-test-absent")
    assert not os.path.exists("/dev/zcachefs-test-absent")


def test_a_refused_geometry_changes_nothing(tmp_path, image):
    def vet(geometry):
        raise UsageError("no")

    superblock = stamp(image)
    for path in (tmp_path / "new", image):
        with pytest.raises(UsageError, match="no"), claim(path, force=True, vet=vet):
            pass
    assert is_new(str(tmp_path / "new"))
    assert superblock_of(image) == superblock


def test_a_fifo_is_refused(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    with pytest.raises(FormatError, match="neither"):
        attach(str(tmp_path / "fifo"), read_only=True)


@pytest.mark.parametrize("direct", [False, True])
def test_direct_keeps_an_image_out_of_the_page_cache(image, direct):
    with claim(image, None, MIB, direct=direct) as device:
        device.reset(3)
        device.write(3, 0, b"x" * MIB)
        device.read(3, 0, MIB)
    device.close()
    if direct and run("stat", "-fc", "%T", image).strip() == "tmpfs":
        pytest.skip("tmpfs is the page cache")
    cached = int(run("fincore", "--bytes", "--noheadings", "--output", "RES", image))
    assert (cached >= MIB) != direct
