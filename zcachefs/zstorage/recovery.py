"""Saving zStorage's own state, and rebuilding it from a checkpoint, the journal and the zones."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from zcachefs.errors import DamageError, DeviceError
from zcachefs.zstorage.checkpoint import Section, to_json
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
        "failed": sorted(zone for zone in storage.zones.failed if zone < storage.zones.end),
        "empty": [zone for zone in storage.zones.empty if not storage.zones.space.held_in(zone)],
        "follows": 0 if storage.journal.broken else storage.journal.log_id,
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
    """Call `load`, go through `barriers`, and `scan`, none of which writes; then `settle`."""

    storage: ZStorage
    log: SavedLog
    checkpointed: dict[int, int] = field(default_factory=dict)
    """The length of each region at the checkpoint."""
    cut_stamp: int = 0
    """The last sequence number that the checkpoint covers."""
    counters: dict[str, Any] | None = None
    """As of the last barrier."""
    _mark: int | None = None
    _runtime_directory: str = ""
    _follows: int = 0
    """The log that was in force while the checkpoint was written."""
    _regions: dict[int, Region] = field(default_factory=dict)
    _tails: dict[tuple[int, int], _Tail] = field(default_factory=dict)
    _empty: list[int] = field(default_factory=list)
    _dropped: set[int] = field(default_factory=set)
    _next_region: int = 1
    _durable_stamp: int = 0

    def load(self, section: Iterator[bytes]) -> None:
        storage = self.storage
        state = json.loads(next(section))
        storage.sequence.last = self.cut_stamp = int(state["sequence"])
        self._follows = int(state.get("follows", 0))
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

    def barriers(self) -> Iterator[Barrier]:
        """Those in the log, then what a process that died had not yet committed.

        After a reboot that may be gone, which is a power cut. Otherwise its loss is damage.
        """
        for barrier in map(Barrier.decode, self.log.barriers()):
            self._note(barrier)
            yield barrier
        mark = self.storage.superblock.cache_id if self._mark is None else self._mark
        if left := self.storage.journal.left_pending(mark, self._runtime_directory):
            self.log.stopped = False
            self._note(left)
            yield left
        elif self.storage.clock.is_same_boot and not self.log.stopped:
            raise DamageError("its process died, and the record of its last changes is gone")

    def scan(self) -> None:
        """Find what was written since the checkpoint, and fill the zMap."""
        storage = self.storage
        for zone in self.log.chain:
            storage.zones.groups[zone] = Group.METADATA
            is_last = zone == self.log.chain[-1]
            storage.zones.space.hold(
                zone, self.log.end if is_last else storage.zones.whole_capacity
            )
        if not self.log.stopped:
            self._scan_zones()
            self._next_region = max([self._next_region, *self._regions, *self._dropped])
            self._next_region += _UNSEEN_REGION_IDS
        # Numbers handed out but never stored are, at most, of this second.
        storage.sequence.last = storage.sequence.take() + (0 if self.log.stopped else SECOND)
        if storage.clock.has_lost_count:
            storage.clock.undated_version = storage.sequence.last
        storage.new_region_id = count(self._next_region).__next__
        for region in self._regions.values():
            there = storage.device.zones[region.zone].written - region.offset
            if storage.device.is_cut_before(region.zone, region.offset + region.length):
                region.length = max(there, 0)
            usable = storage.zones.groups[region.zone] is Group.READ
            if usable and region.length and region.id not in self._dropped:
                storage.zmap.place(region)
                storage.zones.space.hold(region.zone, region.offset + region.length)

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
            if not device.is_cut_before(zone, tail.written) and device.adopt(zone, tail.written):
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

    def _note(self, barrier: Barrier) -> None:
        storage = self.storage
        self._saw(barrier.sequence)
        self._durable_stamp = max(self._durable_stamp, barrier.durable_stamp)
        for kind, payload in barrier.events:
            if kind == Event.REGION_DROPPED:
                self._dropped.add(int.from_bytes(payload[:8], "little"))
            elif kind == Event.CLOCK:
                storage.clock.restore(payload)
            elif kind == Event.ERAS:
                storage.sequence.restore(payload)
            elif kind == Event.STATE:
                state = json.loads(payload)
                self.counters, self._mark = state["counters"], int(state["mark"]) % 2**64
                self._runtime_directory = str(state["runtime"])
                storage.clock.undated_version = int(state.get("undated", 0))
                limit = state["limit"]
                storage.zones.space.limit_bytes = None if limit is None else int(limit)
                storage.zones.fit()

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
            is_cut = self.storage.device.is_cut_before(region.zone, end)
            is_lost = end > self.storage.device.zones[region.zone].written and not is_cut
            if region.zone in rewritten or is_lost:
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
        if not extent or at + extent.size_bytes > self.storage.device.zones[zone].written:
            return None
        is_meanwhile = extent.log_id == self._follows != 0 and extent.stamp > self.cut_stamp
        return extent if is_meanwhile or extent.log_id == self.log.log_id else None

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
