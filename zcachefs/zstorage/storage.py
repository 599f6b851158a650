"""Regions on zones: append to them, read them, move them and drop them."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from zcachefs.errors import DamageError, DeviceError, DiskFullError, NoSpaceError, device_error
from zcachefs.text.units import round_up
from zcachefs.text.warnings import Warnings
from zcachefs.zstorage.clock import Clock
from zcachefs.zstorage.counters import Counters, WriteCause
from zcachefs.zstorage.device import PAGE_BYTES, Device
from zcachefs.zstorage.extents import HEADER_BYTES, Extent, payload_crc
from zcachefs.zstorage.journal import Event, Journal
from zcachefs.zstorage.sequence import Sequence
from zcachefs.zstorage.superblock import Superblock
from zcachefs.zstorage.zmap import Region, ZMap
from zcachefs.zstorage.zones import METADATA_ACTIVE_ZONES, Group, Zones

log = logging.getLogger("zcachefs")

GC_LANE = 255
"""Where an owner's regions go when they are moved."""
_ZONES_TRIED = 3
"""When this many zones in a row fail a write, the device is at fault and none is retired."""


@dataclass(slots=True)
class Stream:
    """A succession of write zones. Regions that should die together share one."""

    owner: int
    lane: int
    zone: int | None = None


class ZStorage:
    """Reads, `drop`, `room` and `new_region_id` are for any thread; the rest needs the turn."""

    def __init__(
        self, device: Device, superblock: Superblock, clock: Clock, counters: Counters
    ) -> None:
        self.device = device
        self.superblock = superblock
        self.salt = superblock.salt
        self.clock = clock
        self.sequence = Sequence(clock.wall)
        self.counters = counters
        self.warnings = Warnings()
        self.zones = Zones(device, superblock.anchors, counters)
        self.turn = self.zones.turn
        self.zmap = ZMap()
        self.journal = Journal(self.zones, superblock, self.sequence, clock)
        self.streams: dict[tuple[int, int], Stream] = {}
        self.new_region_id: Callable[[], int] = count(1).__next__
        self._regions, self._reader = self.zmap.by_id, device.reader
        self._zone_size = device.geometry.zone_size
        self.tick = 0
        """Bytes ever appended: the clock by which the age of a region is told."""

    @property
    def capacity_bytes(self) -> int:
        return self.zones.data_zone_count * self.zones.capacity

    def stream(self, owner: int, lane: int) -> Stream:
        return self.streams.setdefault((owner, lane), Stream(owner, lane))

    def room(self, stream: Stream, queued_bytes: int = 0) -> int:
        """What the stream's zone should have left after `queued_bytes` more; size regions by it."""
        room = self._room_in(stream.zone) - queued_bytes
        return room if room > 0 else room % self.zones.capacity or self.zones.capacity

    def read(self, region_id: int, offset: int, length: int) -> bytes | None:
        """Bytes of a region, still to be verified; None if it is gone or the read fails."""
        data = self._read(region_id, offset, length, False)
        return data if data is None or type(data) is bytes else bytes(data)

    def view(self, region_id: int, offset: int, length: int) -> bytes | memoryview | None:
        """As `read`, but cheaper for a long one."""
        return self._read(region_id, offset, length, True)

    def _read(
        self, region_id: int, offset: int, length: int, lends: bool
    ) -> bytes | memoryview | None:
        """A zone is reset only after its regions are unmapped, so a region that is mapped the same
        before and after the read was not reset under it.
        """
        counters = self.counters
        while (region := self._regions.get(region_id)) is not None:
            if offset + length > region.length:
                break
            try:
                if self._reader is not None:
                    data = self._reader.read(self._start_of(region) + offset, length, region, lends)
                else:
                    data = self.device.read(region.zone, region.offset + offset, length)
                if len(data) != length:
                    raise OSError("the device ends early")
            except OSError as error:
                if self._regions.get(region_id) is not region:
                    continue
                counters.read_errors += 1
                what = f"cannot read zone {region.zone} of {self.device.path}"
                self.warnings.warn("read", str(device_error(what, error)))
                return None
            counters.device_reads += 1
            counters.device_bytes_read += length
            if self._regions.get(region_id) is region:
                return data
        return None

    def prefetch(self, region_id: int, offset: int, length: int) -> None:
        """A hint that this thread will `read` just that. It helps within a `gather`."""
        region = self._regions.get(region_id)
        if self._reader is not None and region is not None and offset + length <= region.length:
            self._reader.send_ahead(self._start_of(region) + offset, length, region)

    def _start_of(self, region: Region) -> int:
        return region.zone * self._zone_size + region.offset

    def report_damage(self, region_id: int, offset: int) -> None:
        """For an owner to call when what `read` gave fails its checksum."""
        self.counters.checksum_errors += 1
        where = f"region {region_id} at offset {offset} of {self.device.path}"
        self.warnings.warn("checksum", f"bad checksum in {where}")

    def extents(self, region: Region, start: int = 0) -> Iterator[tuple[Extent, bytes]]:
        """Each extent with its unverified bytes.

        Those that cannot be read are passed over, and `DamageError` is raised at the end.
        """
        first_gap = None
        while start < region.length:
            extent = Extent.decode(self.read(region.id, start, HEADER_BYTES) or b"", self.salt)
            if (
                extent
                and (extent.region, extent.offset) == (region.id, start)
                and (data := self.read(region.id, start, extent.size_bytes))
            ):
                yield extent, data
                start += extent.size_bytes
            else:
                first_gap = start if first_gap is None else first_gap
                start += PAGE_BYTES
        if first_gap is not None:
            raise DamageError(f"the extent at {first_gap} of region {region.id} cannot be read")

    def append(
        self,
        stream: Stream,
        region_id: int,
        buffer: bytearray | memoryview,
        used_bytes: int,
        *,
        offset: int = 0,
        region_bytes: int = 0,
        cause: WriteCause = "data",
        slack_bytes: int = 0,
    ) -> None:
        """Write an extent, which starts a region or, with `offset`, extends the stream's last one.

        `buffer` leaves its first `HEADER_BYTES` for us and is at least `used_bytes` rounded up to a
        page. A new region is put where it can grow to `region_bytes`. `slack_bytes` of the used
        ones count as padding. If the region to extend has been dropped, nothing is written.
        """
        size = round_up(used_bytes, PAGE_BYTES)
        buffer[used_bytes:size] = bytes(size - used_bytes)
        extent = Extent(payload_crc(buffer, used_bytes), 0, 0, region_id, offset, used_bytes, 0, 0)
        room_needed = max(region_bytes, offset + size)

        def write() -> None:
            region = self.zmap.get(region_id)
            if offset and region and not self.can_extend(stream, region, size):
                region = self._copy(region, stream, room_needed)
            if offset and not region:
                return
            zone = region.zone if region else self._zone_with_room(stream, room_needed)
            at = self._write_extent(stream, extent, buffer, cause, size - used_bytes + slack_bytes)
            if region:
                region.length += size
            else:
                self.zmap.place(Region(region_id, stream.owner, zone, at, size))

        self._retiring_bad_zones(stream, write)
        self.tick += size

    def move(self, region: Region) -> bool:
        """Copy a region to a new place. False if it was dropped meanwhile, or is too damaged."""
        stream = self.stream(region.owner, GC_LANE)
        self._retiring_bad_zones(stream, lambda: self._copy(region, stream, region.length))
        return self.zmap.get(region.id) is not None

    def drop(self, region_id: int) -> None:
        """Unmap a region. Its owner may forget it only afterwards, once the journal knows."""
        self.journal.record(Event.REGION_DROPPED, region_id.to_bytes(8, "little"))
        self.zmap.remove(region_id)

    def release(self, zones: list[int]) -> None:
        """Reset read zones that hold no region, once what replaces their contents is durable."""
        assert not any(map(self.zmap.in_zone, zones))
        if not zones:
            return
        if not self.journal.broken:
            with suppress(DiskFullError):  # It breaks the journal, and needs these zones to mend.
                self.journal.commit()
        if self.journal.broken:
            self.zones.flush()  # No barrier has succeeded since it broke, so none is betrayed.
        for zone in zones:
            self.zones.release(zone)

    def stop_writing(self, zone: int) -> None:
        for stream in self.streams.values():
            if stream.zone == zone:
                self._leave_zone(stream)

    def can_extend(self, stream: Stream, region: Region, size: int) -> bool:
        return (
            stream.zone == region.zone
            and self.device.zones[region.zone].written == region.offset + region.length
            and self.zones.room(region.zone) >= size
        )

    def _copy(self, region: Region, stream: Stream, room_needed: int) -> Region | None:
        zone = self._zone_with_room(stream, room_needed)
        copy = Region(region.id, region.owner, zone, self.device.zones[zone].written, region.length)
        try:
            for extent, data in self.extents(region):
                if copy.offset + extent.offset != self.device.zones[zone].written:
                    raise DamageError("an extent is missing")
                self._write_extent(stream, extent, bytearray(data), "gc", 0)
        except DamageError:
            if self.zmap.get(region.id) is region:
                self.report_damage(region.id, 0)
                self.drop(region.id)
        self.zmap.place(copy, instead_of=region)
        return self.zmap.get(region.id)

    def _write_extent(
        self,
        stream: Stream,
        extent: Extent,
        buffer: bytearray | memoryview,
        cause: WriteCause,
        padding: int,
    ) -> int:
        assert stream.zone is not None
        buffer[:HEADER_BYTES] = extent._replace(
            log_id=self.journal.log_id,
            stamp=self.sequence.take(),
            owner=stream.owner,
            lane=stream.lane,
        ).encode(self.salt)
        self.journal.unflushed = True
        with memoryview(buffer)[: extent.size_bytes] as data:
            return self.zones.append(stream.zone, data, cause, padding)

    def _room_in(self, zone: int | None) -> int:
        """For new regions. One that was begun before the cache shrank may grow past it."""
        if zone is None:
            return 0
        unused_bytes = self.zones.whole_capacity - self.zones.capacity
        return max(self.zones.room(zone) - unused_bytes, 0)

    def _zone_with_room(self, stream: Stream, size: int) -> int:
        is_begun = stream.zone is not None and self.device.zones[stream.zone].written
        if is_begun and self._room_in(stream.zone) < size:
            self._leave_zone(stream)
        if stream.zone is None:
            writing = {each.zone: each for each in self.streams.values() if each.zone is not None}
            if len(writing) >= self.device.geometry.max_active - METADATA_ACTIVE_ZONES:
                self._leave_zone(writing[self.zones.least_recently_written(list(writing))])
            stream.zone = self.zones.take(Group.WRITE)
        return stream.zone

    def _leave_zone(self, stream: Stream) -> None:
        assert stream.zone is not None
        self.zones.seal(stream.zone)
        stream.zone = None

    def _retiring_bad_zones(self, stream: Stream, write: Callable[[], object]) -> None:
        failures: dict[int, DeviceError] = {}
        while True:
            written_before = sum(self.counters.written.values())
            try:
                write()
                break
            except NoSpaceError:
                raise
            except DeviceError as error:
                assert stream.zone is not None
                failures[stream.zone] = error
                self._leave_zone(stream)
                if len(failures) == _ZONES_TRIED or not self.zones.empty:
                    raise
        if sum(self.counters.written.values()) == written_before:
            return  # Nothing shows that another zone does any better.
        for zone, failure in failures.items():
            log.warning("%s; retiring the zone", failure)
            self.zones.failed.add(zone)
