"""The zoned back end, on drives that enforce their own rules."""

import os
import stat
from contextlib import closing
from pathlib import Path

import pytest

from tests.qemu import zbd
from tests.qemu.drives import ZNS
from tests.tools import run
from tests.zstorage.media import claim, stamp
from tests.zstorage.test_device import PAGE, Conformance
from zcachefs import Cache
from zcachefs.cache.opening import format_cache
from zcachefs.cache.resizing import resize_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.errors import DeviceError, FormatError, UsageError
from zcachefs.text.units import MIB
from zcachefs.zstorage.attach import attach
from zcachefs.zstorage.device import PAGE_BYTES, Condition, Geometry
from zcachefs.zstorage.medium import Medium


def write_behind_our_back(path, position, data=PAGE):
    run(
        "dd",
        f"of={path}",
        f"seek={position}",
        "oflag=direct,seek_bytes",
        "bs=4k",
        input=data.decode(),
    )


@pytest.mark.parametrize("drive", ["zns-4096", "zns-512", "null_blk"], indirect=True)
class TestConformance(Conformance):
    @pytest.fixture
    def path(self, drive):
        stamp(drive)
        return drive

    def test_our_zone_table_is_the_drive_s(self, device, path):
        for number in (5, 6, 7, 8):
            device.write(number, 0, PAGE)
        device.close_zone(6)
        device.finish(7)
        device.write(8, PAGE_BYTES, bytes(device.zones[8].capacity - PAGE_BYTES))
        theirs = zbd.report(path)[4:]
        assert [z.condition.value for z in device.zones[4:]] == [z.condition for z in theirs]
        assert [z.written // PAGE_BYTES for z in device.zones[4:]] == [
            z.written // PAGE_BYTES for z in theirs
        ]


@pytest.mark.parametrize(("drive", "spec"), ZNS.items(), indirect=["drive"], ids=list(ZNS))
def test_format_reads_the_geometry_from_the_drive(drive, spec):
    capacity = spec.zone_capacity // PAGE_BYTES * PAGE_BYTES
    expected = Geometry(spec.zone_count, spec.zone_size, capacity, spec.max_open, spec.max_active)
    assert stamp(drive).geometry == expected
    device, _ = attach(drive)
    last = spec.zone_count - 1
    device.write(last, 0, PAGE)
    device.finish(last)
    assert device.read(last, 0, PAGE_BYTES) == PAGE
    assert len(device.read(last, capacity - 100, 100)) == 100
    device.close()
    assert zbd.report(drive)[last] == (spec.zone_capacity, spec.zone_capacity, "full")


def test_the_zone_size_cannot_be_chosen(drive):
    with pytest.raises(UsageError, match="is 1 MiB and cannot be chosen"):
        stamp(drive, None, 2 * MIB)


def test_a_written_zone_is_someone_s_data(drive):
    write_behind_our_back(drive, 30 * MIB)
    with pytest.raises(FormatError, match="other data, in 1 of its zones"):
        stamp(drive)
    assert stamp(drive, 16 * MIB, force=True).geometry.zone_count == 16
    assert zbd.report(drive)[30].condition == "full"  # Kept, but no longer active.
    with pytest.raises(FormatError, match="already holds a cache"):
        stamp(drive)
    write_behind_our_back(drive, 29 * MIB)
    with pytest.raises(FormatError, match="beyond the cache's end"):
        attach(drive)


def test_resizing_takes_only_empty_zones_and_leaves_them_so(drive):
    values = {b"%d" % number: bytes([number]) * 300_000 for number in range(50)}
    format_cache(drive, FormatOptions(24 * MIB), RunOptions()).close()
    with Cache(drive, ram="4M") as cache:
        cache.set_many(values)
    write_behind_our_back(drive, 30 * MIB)
    run("zbd", "finish", "-ofst", 30 * MIB, "-len", MIB, drive)
    with pytest.raises(FormatError, match="other data, in 1 of the zones beyond"):
        resize_cache(drive, 31 * MIB, print)
    kept = resize_cache(drive, 16 * MIB, print).objects
    assert {zone.condition for zone in zbd.report(drive)[16:30]} == {"empty"}
    resize_cache(drive, 30 * MIB, print)
    with Cache(drive, size="30M", ram="4M") as cache:
        found = cache.get_many(values)
    assert len(found) == kept > 10
    assert found.items() <= values.items()


@pytest.mark.parametrize("drive", ["null_blk"], indirect=True)
def test_a_signature_in_a_conventional_zone_is_named(drive):
    stamp(drive)
    run("mkswap", drive)
    for attempt in (attach, stamp):
        with pytest.raises(FormatError, match=r"swap|already holds"):
            attempt(drive)
    stamp(drive, force=True)
    attach(drive)[0].close()


def test_the_second_anchor_serves_while_the_first_is_reset(drive):
    superblock = stamp(drive)
    run("blkzone", "reset", "--count=1", drive)
    device, found = attach(drive)
    device.close()
    assert found == superblock


def test_zones_left_open_by_a_crash_count(drive):
    stamp(drive)
    for zone in range(10, 16):
        write_behind_our_back(drive, zone * MIB)
    device, _ = attach(drive)
    assert device.active == set(range(10, 16))
    assert not device.adopt(10, 2 * PAGE_BYTES)
    with pytest.raises(DeviceError, match="too many zones are active"):
        device.write(20, 0, PAGE)
    device.close()


def test_after_a_failed_write_the_drive_is_asked_for_the_write_pointer(drive, kernel_log):
    with claim(drive) as device:
        write_behind_our_back(drive, 3 * MIB)
        with pytest.raises(DeviceError, match="cannot write to zone 3"):
            device.write(3, 0, PAGE)
        assert kernel_log()
        assert (device.zones[3].written, device.zones[3].condition) == (PAGE_BYTES, Condition.OPEN)
        device.write(3, PAGE_BYTES, PAGE)
    device.close()


def test_the_largest_write_is_the_drive_s(drive):
    medium = Medium(drive)
    medium.close()
    assert medium.queue.largest_write_bytes == 256 * 1024


def test_a_wrong_scheduler_is_warned_of_where_it_matters(drive, caplog):
    scheduler = Path("/sys/block", os.path.basename(drive), "queue/scheduler")
    stamp(drive)
    assert not caplog.text
    scheduler.write_text("none")
    try:
        attach(drive)[0].close()
    finally:
        scheduler.write_text("mq-deadline")
    major, minor = map(int, os.uname().release.split(".")[:2])
    assert (f"mq-deadline > {scheduler}" in caplog.text) == ((major, minor) < (6, 10))


@pytest.fixture
def as_in_a_container(drive, tmp_path, request):
    """The drive under another name; with "no sysfs", /sys is hidden too."""
    node = Path("/dev/cache")
    os.mknod(node, stat.S_IFBLK | 0o600, os.stat(drive).st_rdev)
    if request.param == "no sysfs":
        run("mount", "-t", "tmpfs", "none", "/sys")
    yield str(node)
    if request.param == "no sysfs":
        run("umount", "/sys")
    node.unlink()


@pytest.mark.parametrize(
    ("drive", "as_in_a_container", "limits"),
    [
        ("zns-4096", "renamed", (4, 6)),
        ("zns-4096", "no sysfs", (4, 6)),
        pytest.param("null_blk", "no sysfs", (3, 3), marks=pytest.mark.full),
    ],
    indirect=["drive", "as_in_a_container"],
)
def test_a_node_under_another_name_is_the_same_zoned_drive(as_in_a_container, limits):
    path = as_in_a_container
    with closing(format_cache(path, FormatOptions(), RunOptions(MIB))) as cache:
        geometry = cache.engine.storage.device.geometry
    assert (geometry.zone_size, geometry.max_open, geometry.max_active) == (MIB, *limits)
    with Cache(path, ram="4M") as cache:
        for number in range(36):
            cache.set(b"%d" % number, bytes([number]) * MIB)
    with Cache(path, ram="4M") as cache:
        assert cache.get(b"35") == bytes([35]) * MIB
        assert cache.stats()["write_errors"] == 0
        assert cache.stats()["zone_resets"] > 10
