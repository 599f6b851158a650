"""The conformance suite that every back end passes. tests/qemu runs it on zoned drives too."""

import errno
import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.zstorage.media import loop_device, sparse_file, stamp
from zcachefs.concurrency import blocking
from zcachefs.errors import DeviceError, InUseError
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.attach import attach
from zcachefs.zstorage.device import PAGE_BYTES, Condition

FIRST = 2  # The zones before it hold the superblocks.
PAGE = b"p" * PAGE_BYTES


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def refused(reason, call, *arguments):
    with pytest.raises(DeviceError, match=reason) as caught:
        call(*arguments)
    assert caught.value.errno == errno.EINVAL


class Conformance:
    """A subclass supplies the fixture `path`: a medium with superblocks and 20 zones or more."""

    direct = False

    @pytest.fixture
    def device(self, path):
        device, _ = attach(path, direct=self.direct)
        for number in range(FIRST, len(device.zones)):
            if device.zones[number].condition is not Condition.EMPTY:
                device.reset(number)
        yield device
        device.close()

    def test_reads_any_range_of_what_unaligned_buffers_wrote(self, device):
        data = noise(24 * PAGE_BYTES)
        last = len(device.zones) - 1
        device.write(last, 0, data[:PAGE_BYTES])
        device.write(last, PAGE_BYTES, memoryview(bytearray(b"x" + data))[1 + PAGE_BYTES :])
        ranges = [(0, len(data)), (0, 0), (5, 0), (1, 1), (4095, 2), (511, 9000), (4096, 4096)]
        for offset, length in ranges:
            assert device.read(last, offset, length) == data[offset : offset + length]

    def test_one_write_fills_a_zone(self, device):
        for number in (FIRST, len(device.zones) - 1):
            zone = device.zones[number]
            data = noise(zone.capacity, number)
            device.write(number, 0, data)
            assert (zone.condition, zone.written) == (Condition.FULL, zone.capacity)
            assert device.read(number, 0, zone.capacity) == data
            refused("full", device.write, number, zone.capacity, PAGE)
        assert not device.active

    def test_refuses_what_a_drive_refuses(self, device):
        capacity = device.zones[FIRST].capacity
        device.write(FIRST, 0, PAGE)
        refused("write pointer", device.write, FIRST, 0, PAGE)
        refused("write pointer", device.write, FIRST, 2 * PAGE_BYTES, PAGE)
        refused("whole pages", device.write, FIRST, PAGE_BYTES, b"x" * 512)
        refused("whole pages", device.write, FIRST, PAGE_BYTES, b"")
        refused("capacity", device.write, FIRST, PAGE_BYTES, bytes(capacity))
        refused("leaves the zone", device.read, FIRST, capacity - 1, 2)
        refused("leaves the zone", device.read, FIRST, -1, 2)
        device.write(FIRST, PAGE_BYTES, PAGE)
        assert device.read(FIRST, 0, 2 * PAGE_BYTES) == 2 * PAGE

    def test_keeps_within_the_open_and_active_limits(self, device):
        limits = device.geometry
        *zones, spare = range(len(device.zones))[-limits.max_active - 1 :]
        for number in zones:
            if len(device.open_zones) == limits.max_open:
                refused("are open", device.write, number, 0, PAGE)
                device.close_zone(device.open_zones[0])
            device.write(number, 0, PAGE)
        device.close_zone(device.open_zones[0])
        refused("are active", device.write, spare, 0, PAGE)
        device.finish(zones[0])
        device.write(spare, 0, PAGE)
        assert device.read(zones[0], 0, PAGE_BYTES) == PAGE

    def test_a_closed_zone_opens_again_and_a_reset_one_starts_again(self, device):
        for number in (FIRST, len(device.zones) - 1):
            device.write(number, 0, PAGE)
            device.close_zone(number)
            assert device.zones[number].condition is Condition.CLOSED
            device.write(number, PAGE_BYTES, PAGE)
            device.reset(number)
            assert device.zones[number].condition is Condition.EMPTY
            device.write(number, 0, noise(PAGE_BYTES))
            assert device.read(number, 0, PAGE_BYTES) == noise(PAGE_BYTES)

    def test_a_zone_left_open_is_adopted_after_a_restart(self, device, path):
        last = len(device.zones) - 1
        device.write(last, 0, PAGE)
        device.flush()
        device.close()
        again, _ = attach(path, direct=self.direct)
        try:
            assert again.adopt(last, PAGE_BYTES)
            assert last in again.active
            again.write(last, PAGE_BYTES, noise(PAGE_BYTES))
            assert again.read(last, 0, 2 * PAGE_BYTES) == PAGE + noise(PAGE_BYTES)
        finally:
            again.close()

    def test_threads_read_beside_the_writer(self, device):
        data = noise(16 * PAGE_BYTES)
        device.write(FIRST, 0, data)
        offsets = range(0, len(data) - 700, 997)
        with ThreadPoolExecutor(4) as pool:
            reads = pool.map(lambda offset: device.read(FIRST, offset, 700), offsets)
            for page in range(16, 24):
                device.write(FIRST, page * PAGE_BYTES, PAGE)
            assert list(reads) == [data[offset : offset + 700] for offset in offsets]

    def test_a_direct_read_never_waits_on_an_event_loop(self, device, path):
        device.write(FIRST, 0, PAGE)
        blocking.ban(blocking.NO_WAITING)
        try:
            data = device.read(FIRST, 0, PAGE_BYTES)
        except blocking.WouldBlock:
            data = None
        finally:
            blocking.ban(0)
        assert data in ([None] if self.direct or not os.path.isfile(path) else [None, PAGE])

    def test_has_one_owner(self, device, path):
        for read_only in (False, True):
            with pytest.raises(InUseError, match=f"process {os.getpid()}"):
                attach(path, read_only=read_only)

    def test_read_only_cannot_change_it(self, device, path):
        last = len(device.zones) - 1
        device.write(last, 0, PAGE)
        device.close()
        reader, _ = attach(path, read_only=True, direct=self.direct)
        try:
            with pytest.raises(DeviceError):
                reader.reset(last)
            assert reader.read(last, 0, PAGE_BYTES) == PAGE
        finally:
            reader.close()


class TestImage(Conformance):
    @pytest.fixture
    def path(self, tmp_path):
        stamp(tmp_path / "image", 48 * MIB, 2 * MIB, 1412 * KIB, direct=self.direct)
        return str(tmp_path / "image")

    def test_a_reset_gives_the_space_back(self, device, path):
        device.write(FIRST, 0, noise(MIB))
        device.flush()
        before = os.stat(path).st_blocks
        device.reset(FIRST)
        assert (before - os.stat(path).st_blocks) * 512 >= MIB


class TestDirectImage(TestImage):
    direct = True


class TestLoopDevice(Conformance):
    @pytest.fixture(params=["512", "4096"])
    def path(self, request, tmp_path):
        image = sparse_file(tmp_path / "image", 48 * MIB)
        with loop_device(image, "--sector-size", request.param) as path:
            stamp(path, None, 2 * MIB, 1412 * KIB)
            yield path

    def test_a_reset_discards(self, device, tmp_path):
        device.write(FIRST, 0, noise(MIB))
        device.flush()
        before = (tmp_path / "image").stat().st_blocks
        device.reset(FIRST)
        assert (before - (tmp_path / "image").stat().st_blocks) * 512 >= MIB
