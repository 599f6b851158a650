"""Zone states that neither QEMU nor the guest kernel's null_blk can produce, on a mock drive."""

from dataclasses import replace

import pytest

from tests.zstorage.media import sparse_file, stamp
from zcachefs.errors import DeviceError, FormatError
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage import attach, zoned
from zcachefs.zstorage.device import PAGE_BYTES, Condition
from zcachefs.zstorage.drive import Operation, ZoneReport, ZoneState
from zcachefs.zstorage.medium import Medium

EMPTY = ZoneReport(MIB, 768 * KIB, 0, ZoneState.EMPTY)


class MockDrive:
    """Keeps zone states; the bytes are in an image."""

    zone_size, zone_count = MIB, 16

    def __init__(self, path):
        self.path = path
        self.zones = [EMPTY] * self.zone_count

    def set(self, zone, **fields):
        self.zones[zone] = self.zones[zone]._replace(**fields)

    def report(self, first, count):
        return self.zones[first : first + count]

    def operate(self, operation, zone):
        if self.zones[zone].state in (ZoneState.READONLY, ZoneState.OFFLINE):
            raise OSError(5, "Input/output error")
        self.set(zone, state=ZoneState.EMPTY if operation is Operation.RESET else ZoneState.FULL)


@pytest.fixture
def drive(tmp_path, monkeypatch):
    def zoned_medium(*arguments, **options):
        medium = Medium(*arguments, **options)
        medium.queue, medium.is_block_device = replace(medium.queue, zoned=True), True
        return medium

    drive = MockDrive(sparse_file(tmp_path / "image", 16 * MIB))
    monkeypatch.setattr(attach, "Medium", zoned_medium)
    monkeypatch.setattr(zoned, "Drive", lambda fd: drive)
    return drive


def opened(drive):
    device, superblock = attach.attach(drive.path)
    device.close()
    return device, superblock


def test_offline_and_read_only_zones_are_passed_over(drive):
    drive.set(0, state=ZoneState.OFFLINE, capacity=0)
    drive.set(2, state=ZoneState.READONLY)
    assert stamp(drive.path).anchors == (1, 3)
    device, _ = opened(drive)
    assert [n for n, z in enumerate(device.zones) if z.condition is Condition.UNUSABLE] == [0, 2]


def test_a_cache_is_found_after_its_anchors_turn_read_only(drive):
    superblock = stamp(drive.path)
    drive.set(0, state=ZoneState.OFFLINE)
    drive.set(1, state=ZoneState.READONLY)
    assert opened(drive)[1] == superblock


def test_an_old_superblock_in_a_read_only_zone_loses_to_the_new(drive):
    stamp(drive.path)
    drive.set(0, state=ZoneState.READONLY)
    assert stamp(drive.path, force=True) == opened(drive)[1]


def test_a_zone_that_goes_offline_in_use_becomes_unusable(drive):
    stamp(drive.path)
    device, _ = attach.attach(drive.path)
    device.write(5, 0, bytes(PAGE_BYTES))
    drive.set(5, state=ZoneState.OFFLINE)
    with pytest.raises(DeviceError, match="cannot reset zone 5"):
        device.reset(5)
    device.close()
    assert device.zones[5].condition is Condition.UNUSABLE
    assert not device.active


def test_capacity_is_read_zone_by_zone_and_a_short_last_zone_is_left_out(drive):
    drive.set(4, capacity=512 * KIB + 512)
    drive.set(15, size=256 * KIB, capacity=256 * KIB)
    stamp(drive.path)
    device, _ = opened(drive)
    assert len(device.zones) == 15
    assert [zone.capacity // KIB for zone in device.zones[3:6]] == [768, 512, 768]


def test_a_worn_out_drive_is_refused(drive):
    for zone in range(10):
        drive.set(zone, state=ZoneState.OFFLINE)
    with pytest.raises(FormatError, match="6 usable zones"):
        stamp(drive.path)
