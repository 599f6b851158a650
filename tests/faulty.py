"""A device in memory that fails, corrupts or tears chosen calls, and loses power."""

import errno
import os
from dataclasses import dataclass

from zcachefs.errors import failing_as
from zcachefs.zstorage.device import PAGE_BYTES, Condition, Device, Zone

SECTOR_BYTES = 512


class PowerCut(BaseException):
    pass


@dataclass
class Fault:
    """Hits `times` calls of one kind (read, write, reset or flush), after letting `skip` pass."""

    call: str
    effect: str = "fail"  # Or "corrupt" (a read or write), or "tear" (a write).
    zone: int | None = None
    skip: int = 0
    times: float = 1
    code: int = errno.EIO


class Flash:
    """What outlives a power cut: the durable bytes, and the calls still in the volatile cache.

    A `zoned` drive keeps write pointers, and loses a suffix of each zone's unflushed calls. A plain
    medium loses any of them, in pages or sectors, and unless it `discards` a reset erases nothing.
    """

    def __init__(self, geometry, *, zoned=False, discards=True, room_bytes=None):
        self.room_bytes = room_bytes  # If given it is a sparse image, on a disk with so much room.
        self.blocks = [0] * geometry.zone_count  # The bytes of each zone that it then holds.
        self.says_free_bytes = None  # What that disk claims instead, as under a quota.
        self.written_bytes = 0
        self.identity = None  # With one, pending entries outlive a run.
        self.geometry = geometry
        self.zoned = zoned
        self.discards = discards or zoned
        self.data = bytearray(geometry.size_bytes)
        self.pointers = [0] * geometry.zone_count
        self.unflushed = []  # (zone, position, new and old bytes, old and new pointer)

    def change(self, zone, offset, data, pointer):
        start = zone * self.geometry.zone_size + offset
        place = memoryview(self.data)[start : start + len(data)]
        old = bytes(place)
        self.unflushed.append((zone, start, bytes(data), old, self.pointers[zone], pointer))
        place[:] = data
        self.pointers[zone] = pointer

    def cut_power(self, random):
        calls, self.unflushed = self.unflushed, []
        for zone, start, _, old, old_pointer, _ in reversed(calls):
            self.data[start : start + len(old)] = old
            self.pointers[zone] = old_pointer
        keep_share = random.choice([0, 0.5, 0.5, 0.9, 1])
        ended = set()
        for zone, start, new, _, old_pointer, pointer in calls:
            if zone in ended:
                continue
            if random.random() < keep_share:
                self.data[start : start + len(new)] = new
                self.pointers[zone] = pointer
            elif self.zoned:
                ended.add(zone)
                if new and pointer > old_pointer:
                    kept = random.randrange(len(new) // PAGE_BYTES) * PAGE_BYTES
                    self.data[start : start + kept] = new[:kept]
                    self.pointers[zone] += kept
            elif random.random() < 0.5:
                step = random.choice([SECTOR_BYTES, PAGE_BYTES, PAGE_BYTES])
                for at in range(0, len(new), step):
                    if random.random() < 0.7:
                        self.data[start + at : start + at + step] = new[at : at + step]


class FaultyDevice(Device):
    """One run's view of a `Flash`."""

    def __init__(self, flash):
        self.flash = flash
        self.faults = []
        self.calls_until_cut = None
        self.before_read = None
        self.calls = []
        geometry = flash.geometry
        zones = [
            self._report(zone) if flash.zoned else Zone.of_plain_medium(geometry.zone_capacity)
            for zone in range(geometry.zone_count)
        ]
        super().__init__("flash", geometry, zones)
        self.is_sparse = flash.room_bytes is not None

    def identity(self):
        return self.flash.identity

    def free_bytes(self):
        return self.flash.says_free_bytes or self._room_bytes() if self.is_sparse else None

    def reserve(self, zone, offset, length):
        with failing_as("cannot reserve"):
            self._allocate(zone, offset + length)

    def close(self):
        pass

    def _read(self, position, length):
        if self.before_read:
            hook, self.before_read = self.before_read, None
            hook()
        data = bytes(memoryview(self.flash.data)[position : position + length])
        effect = self._begin("read", position // self.geometry.zone_size)
        return _flipped(data) if effect == "corrupt" else data

    def _write(self, position, data):
        zone, offset = divmod(position, self.geometry.zone_size)
        effect = self._begin("write", zone)
        self._allocate(zone, offset + len(data))
        if effect == "corrupt":
            data = _flipped(data)
        elif effect == "tear":
            data = data[: len(data) // 2 // PAGE_BYTES * PAGE_BYTES]
        self.flash.written_bytes += len(data)
        self.flash.change(zone, offset, data, offset + len(data))
        if effect == "tear":
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def _reset(self, zone, keep_bytes):
        self._begin("reset", zone)
        zeros = bytes((self.geometry.zone_size - keep_bytes) * self.flash.discards)
        self.flash.change(zone, keep_bytes, zeros, 0)
        self.flash.blocks[zone] = min(self.flash.blocks[zone], keep_bytes)

    def _room_bytes(self):
        return max(self.flash.room_bytes - sum(self.flash.blocks), 0)

    def _allocate(self, zone, end):
        if self.is_sparse and (more := end - self.flash.blocks[zone]) > 0:
            if more > self._room_bytes():
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self.flash.blocks[zone] = end

    def _flush(self):
        self._begin("flush", None)
        self.flash.unflushed.clear()

    def _finish(self, zone):
        self._begin("finish", zone)
        self.flash.change(zone, 0, b"", self.flash.geometry.zone_capacity)

    def _close_zone(self, zone):
        pass

    def _report(self, zone):
        capacity, written = self.flash.geometry.zone_capacity, self.flash.pointers[zone]
        condition = {0: Condition.EMPTY, capacity: Condition.FULL}.get(written, Condition.CLOSED)
        return Zone(capacity, written, condition, emulated=False)

    def _begin(self, call, zone):
        if call != "read":
            self.calls.append((call, zone))
            if self.calls_until_cut is not None:
                if self.calls_until_cut == 0:
                    raise PowerCut
                self.calls_until_cut -= 1
        for fault in self.faults:
            if fault.call != call or fault.zone not in (None, zone) or not fault.times:
                continue
            if fault.skip:
                fault.skip -= 1
                continue
            fault.times -= 1
            if fault.effect == "fail":
                raise OSError(fault.code, os.strerror(fault.code))
            return fault.effect
        return None


def _flipped(data):
    data = bytearray(data)
    data[len(data) // 2] ^= 0x10
    return bytes(data)
