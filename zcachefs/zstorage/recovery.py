"""Saving zStorage's own state, and rebuilding it from a checkpoint, the journal and the zones."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

from zcachefs.errors import DamageError, DeviceError
from zcachefs.zstorage.checkpoint import Section, decoding, to_json
from zcachefs.zstorage.device import Condition
from zcachefs.zstorage.extents import HEADER_BYTES, Extent
from zcachefs.zstorage.journal import Barrier, Event
from zcachefs.zstorage.metalog import SavedLog
from zcachefs.zstorage.sequence import SECOND
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.zmap import Region
from zcachefs.zstorage.zones import METADATA_ACTIVE_ZONES, Group

_UNSEEN_REGION_IDS = 4096
"""Skipped after a crash, for regions that were opened and left no trace."""


def snapshot(storage: ZStorage) -> Section:
    streams = [
        (stream.owner, stream.lane, stream.zone, storage.device.zones[stream.zone].written)
        for stream in storage.streams.values()
        if stream.zone is not None
    ]
    state = {
        "sequence": storage.sequence.last,
        "next_region": storage.new_region_id(),
        "tick": storage.tick,
        "streams": streams,
        "failed": sorted(storage.zones.failed),
        "empty": list(storage.zones.empty),
    }
    return [to_json(state), b"".join(region.encode() for region in storage.zmap.regions())]


@dataclass
class _Tail:
    """Where a stream was writing."""

    stamp: int
    zone: int
    written: int


@dataclass
class Recovery:
    """Call `load`, `note` for each barrier, and `scan`, none of which writes; then `settle`."""

    storage: ZStorage
    log: SavedLog
    checkpointed: dict[int, int] = field(default_factory=dict)
    """The length of each region at the checkpoint."""
    _regions: dict[int, Region] = field(default_factory=dict)
    _tails: dict[tuple[int, int], _Tail] = field(default_factory=dict)
    _empty: list[int] = field(default_factory=list)
    _dropped: set[int] = field(default_factory=set)
    _next_region: int = 1
    _durable_stamp: int = 0

    def load(self, section: Iterator[bytes]) -> None:
        storage = self.storage
        with decoding("the zMap"):
            state = json.loads(next(section))
            storage.sequence.last = int(state["sequence"])
            storage.tick = int(state["tick"])
            storage.zones.failed = {self._checked(zone, 0) for zone in state["failed"]}
            self._next_region = int(state["next_region"])
            self._empty = [self._checked(zone, 0) for zone in state["empty"]]
            for owner, lane, zone, written in state["streams"]:
                self._tails[int(owner), int(lane)] = _Tail(0, self._checked(zone, written), written)
            for region in Region.decode_all(next(section)):
                self._checked(region.zone, region.offset + region.length)
                self._regions[region.id] = region
                self.checkpointed[region.id] = region.length

    def note(self, barrier: Barrier) -> None:
        self._saw(barrier.sequence)
        self._durable_stamp = max(self._durable_stamp, barrier.durable_stamp)
        for kind, payload in barrier.events:
            if kind == Event.REGION_DROPPED:
                self._dropped.add(int.from_bytes(payload[:8], "little"))

    def scan(self) -> None:
        """Find what was written since the checkpoint, and fill the zMap."""
        storage = self.storage
        for zone in self.log.chain:
            storage.zones.groups[zone] = Group.METADATA
        if not self.log.stopped:
            self._scan_zones()
            self._next_region = max([self._next_region, *self._regions, *self._dropped])
            self._next_region += _UNSEEN_REGION_IDS
        # Numbers handed out but never stored are, at most, of this second.
        storage.sequence.last = storage.sequence.take() + (0 if self.log.stopped else SECOND)
        storage.new_region_id = count(self._next_region).__next__
        for region in self._regions.values():
            usable = storage.zones.groups[region.zone] is Group.READ
            if usable and region.length and region.id not in self._dropped:
                storage.zmap.place(region)

    def survey(self) -> None:
        """Sort the zones into the groups that `settle` would, without touching the device."""
        zones, zmap = self.storage.zones, self.storage.zmap
        writing = {tail.zone for tail in self._tails.values()}
        for zone in zones.of(Group.READ):
            if zmap.in_zone(zone):
                zones.groups[zone] = Group.WRITE if zone in writing else Group.READ
            elif zone in zones.failed:
                zones.groups[zone] = Group.RETIRED
            else:
                zones.mark_empty(zone)

    def settle(self) -> None:
        """Sort the zones into their groups, closing what a crash left open."""
        storage, zones, device = self.storage, self.storage.zones, self.storage.device
        if not self.log.stopped:
            device.flush()  # What we found may so far be only in the page cache.
        tails = sorted(self._tails.items(), key=lambda item: -item[1].stamp)
        resumed = {
            tail.zone: (key, tail)
            for key, tail in reversed(tails[: device.geometry.max_active - METADATA_ACTIVE_ZONES])
            if tail.zone not in zones.failed and storage.zmap.in_zone(tail.zone)
        }
        for zone in device.active - {*resumed, self.log.chain[-1]}:
            device.finish(zone)
        storage.journal.resume(self.log)
        for zone, (key, tail) in resumed.items():
            if device.adopt(zone, tail.written):
                zones.groups[zone] = Group.WRITE
                storage.stream(*key).zone = zone
            else:
                device.finish(zone)
        known_empty = set(self._empty if self.log.stopped else ())
        for zone in dict.fromkeys([*self._empty, *zones.of(Group.READ)]):
            if zones.groups[zone] is not Group.READ or storage.zmap.in_zone(zone):
                continue
            empty = device.zones[zone].condition is Condition.EMPTY
            if zone not in zones.failed and (
                empty or (zone in known_empty and device.adopt(zone, 0))
            ):
                zones.mark_empty(zone)
            else:
                zones.release(zone)

    def _scan_zones(self) -> None:
        resume_at = {tail.zone: tail.written for tail in self._tails.values()}
        found: list[tuple[int, Region]] = []
        rewritten = set()
        for zone in self.storage.zones.of(Group.READ):
            if self._extent_at(zone, 0):
                rewritten.add(zone)
                found += self._scan_zone(zone, 0)
            elif zone in resume_at:
                found += self._scan_zone(zone, resume_at[zone])
        for key, tail in list(self._tails.items()):
            if tail.zone in rewritten and not tail.stamp:
                del self._tails[key]
        for region in list(self._regions.values()):
            end = region.offset + region.length
            if region.zone in rewritten or end > self.storage.device.zones[region.zone].written:
                del self._regions[region.id]
        # A moved region may be here twice: take the newer copy unless the crash cut it short.
        for _, region in sorted(found, key=lambda pair: pair[0]):
            rival = self._regions.get(region.id)
            if rival is None or region.length >= rival.length:
                self._regions[region.id] = region

    def _scan_zone(self, zone: int, at: int) -> list[tuple[int, Region]]:
        found = []
        stamp = 0
        while (extent := self._extent_at(zone, at)) and extent.stamp > stamp:
            stamp = extent.stamp
            region: Region | None
            if extent.offset == 0:
                region = Region(extent.region, extent.owner, zone, at, 0)
                found.append((stamp, region))
            else:
                region = found[-1][1] if found else self._regions.get(extent.region)
            follows = region and (region.id, region.zone, region.offset + region.length)
            if region and follows == (extent.region, zone, at) and self._is_whole(extent, zone, at):
                region.length += extent.size_bytes
            at += extent.size_bytes
            self.storage.tick += extent.size_bytes
            self._saw(stamp)
            tail = self._tails.get((extent.owner, extent.lane))
            if tail is None or tail.stamp < stamp:
                self._tails[extent.owner, extent.lane] = _Tail(stamp, zone, at)
        return found

    def _extent_at(self, zone: int, at: int) -> Extent | None:
        extent = Extent.decode(self._read(zone, at, HEADER_BYTES), self.storage.salt)
        written = self.storage.device.zones[zone].written
        if extent and extent.log_id == self.log.log_id and at + extent.size_bytes <= written:
            return extent
        return None

    def _is_whole(self, extent: Extent, zone: int, at: int) -> bool:
        """Only an extent that may not have been flushed can be torn."""
        if extent.stamp <= self._durable_stamp:
            return True
        return extent.matches(self._read(zone, at, extent.size_bytes))

    def _read(self, zone: int, at: int, length: int) -> bytes:
        if at + length > self.storage.device.zones[zone].written:
            return b""
        self.storage.counters.device_reads += 1
        self.storage.counters.device_bytes_read += length
        try:
            return self.storage.device.read(zone, at, length)
        except DeviceError:
            self.storage.counters.read_errors += 1
            return b""

    def _saw(self, number: int) -> None:
        self.storage.sequence.last = max(self.storage.sequence.last, number)

    def _checked(self, zone: int, end: int) -> int:
        geometry = self.storage.device.geometry
        if not (type(zone) is type(end) is int and 0 <= zone < geometry.zone_count):
            raise DamageError(f"the zMap names zone {zone}, which does not exist")
        if not 0 <= end <= geometry.zone_size:
            raise DamageError(f"the zMap reaches past the end of zone {zone}")
        return zone
