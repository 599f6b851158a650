"""Zone groups: what each zone is being used for. Every write and reset passes through here."""

import logging
from collections import deque
from contextlib import suppress
from enum import Enum

from zcachefs.counters import Counters, WriteCause
from zcachefs.errors import DeviceError, NoSpaceError
from zcachefs.zstorage.device import PAGE_BYTES, Bytes, Condition, Device

log = logging.getLogger("zcachefs")

METADATA_ACTIVE_ZONES = 2
"""The log in force, and its successor while a checkpoint is written."""


class Group(Enum):
    EMPTY = "empty"
    WRITE = "write"
    READ = "read"
    METADATA = "metadata"
    RETIRED = "retired"


class Zones:
    """All zones start in the read group; opening a cache sorts them into the others."""

    def __init__(self, device: Device, anchors: tuple[int, int], counters: Counters) -> None:
        self.device = device
        self.anchors = anchors
        self.counters = counters
        self.groups = [
            Group.RETIRED if zone.condition is Condition.UNUSABLE else Group.READ
            for zone in device.zones
        ]
        for anchor in anchors:
            self.groups[anchor] = Group.METADATA
        self.empty: deque[int] = deque()
        """Used in turn, which spreads the wear."""
        self.failed: set[int] = set()
        """Zones that failed a write. They serve reads until they are collected, then retire."""
        usable = [device.zones[zone].capacity for zone in self.of(Group.READ)]
        self.capacity = min(usable, default=0) // PAGE_BYTES * PAGE_BYTES
        """What any data zone can be relied on to hold."""
        self.data_zone_count = len(usable)
        self._write_order: dict[int, None] = {}

    def of(self, group: Group) -> list[int]:
        return [zone for zone, its_group in enumerate(self.groups) if its_group is group]

    def room(self, zone: int) -> int:
        state = self.device.zones[zone]
        if zone not in self.device.active and state.condition is not Condition.EMPTY:
            return 0
        return (state.capacity - state.written) // PAGE_BYTES * PAGE_BYTES

    def take(self, group: Group) -> int:
        if not self.empty:
            raise NoSpaceError(f"{self.device.path} has no empty zone")
        zone = self.empty.popleft()
        self.groups[zone] = group
        return zone

    def append(self, zone: int, data: Bytes, cause: WriteCause, padding_bytes: int = 0) -> int:
        """Write at the zone's write pointer, and return where that was."""
        device = self.device
        offset = device.zones[zone].written
        try:
            if device.zones[zone].condition is not Condition.OPEN:
                self._stay_under_open_limit()
            device.write(zone, offset, data)
        except DeviceError:
            self.counters.write_errors += 1
            raise
        self._write_order.pop(zone, None)
        self._write_order[zone] = None
        self.counters.written[cause] += len(data) - padding_bytes
        self.counters.written["padding"] += padding_bytes
        return offset

    def least_recently_written(self, zones: list[int]) -> int:
        order = {zone: rank for rank, zone in enumerate(self._write_order)}
        return min(zones, key=lambda zone: order.get(zone, -1))

    def seal(self, zone: int) -> None:
        """Move a write zone to the read group."""
        self.groups[zone] = Group.READ
        self._write_order.pop(zone, None)
        with suppress(DeviceError):  # If it matters, the next write says so.
            self.device.finish(zone)

    def reset(self, zone: int) -> None:
        self._write_order.pop(zone, None)
        self.device.reset(zone)
        self.counters.zone_resets += 1

    def release(self, zone: int) -> None:
        """Reset a zone whose contents nothing durable depends on, and count it as empty."""
        self.groups[zone] = Group.READ
        if zone not in self.failed:
            try:
                self.reset(zone)
            except DeviceError as error:
                self.device.flush()  # Raises if the fault is the device's and not this zone's.
                log.warning("%s; retiring the zone", error)
                self.failed.add(zone)
        if zone in self.failed:
            self.groups[zone] = Group.RETIRED
        else:
            self.mark_empty(zone)

    def mark_empty(self, zone: int) -> None:
        self.groups[zone] = Group.EMPTY
        self.empty.append(zone)

    def _stay_under_open_limit(self) -> None:
        open_zones = self.device.open_zones
        if len(open_zones) >= self.device.geometry.max_open:
            self.device.close_zone(self.least_recently_written(open_zones))
