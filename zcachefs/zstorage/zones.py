"""Zone groups: what each zone is being used for. Every write and reset passes through here."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from enum import Enum

from zcachefs.errors import DeviceError, DiskFullError, NoSpaceError
from zcachefs.text.units import KIB
from zcachefs.zstorage.counters import Counters, WriteCause
from zcachefs.zstorage.device import PAGE_BYTES, Bytes, Condition, Device
from zcachefs.zstorage.space import Space
from zcachefs.zstorage.turn import Turn

log = logging.getLogger("zcachefs")

METADATA_ACTIVE_ZONES = 2
"""The log in force, and its successor while a checkpoint is written."""
_ZONES_OF_A_SMALLER_CACHE = 32
_LEAST_CAPACITY = 256 * KIB
_SOME_BARRIERS_BYTES = 256 * KIB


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
        self.whole_capacity = min(usable, default=0) // PAGE_BYTES * PAGE_BYTES
        """What any zone can be relied on to hold."""
        self.whole_zone_count = len(usable)
        self.capacity, self.data_zone_count = self.whole_capacity, self.whole_zone_count
        """What data may use of those. On a full disk it fills a few zones, and only in part."""
        self.end = len(self.groups)
        """Zones from this one on retire as they become empty."""
        self.turn = Turn()
        self.space = Space(device)
        self.anchor_bytes = 0
        """Reserved in each."""
        self.spare: list[int] = []
        """Empty zones that are reserved for the next checkpoint."""
        self._write_order: dict[int, None] = {}

    @property
    def vacant(self) -> int:
        """The empty zones that there is room to fill."""
        if self.space.limit_bytes is None:
            return len(self.empty)
        free_bytes = self.space.limit_bytes - self.space.held_bytes
        return min(len(self.empty) - len(self.spare), free_bytes // self.capacity)

    @property
    def anchors_hold_too_much(self) -> bool:
        """They have far more blocks than a log needs, until the next checkpoint resets them."""
        return max(map(self.space.held_in, self.anchors)) > 2 * self.anchor_bytes > 0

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
        if group is Group.METADATA and self.spare:
            zone = self.spare[0]
        else:
            zone = next((each for each in self.empty if each not in self.spare), self.empty[0])
        self.empty.remove(zone)
        self.spare = [each for each in self.spare if each != zone]
        self.groups[zone] = group
        self.space.doubt_less(self.capacity // 4)
        return zone

    def reserve_for_log(self, size_bytes: int) -> None:
        """Get a sparse device blocks for a log in either anchor. Raises `DiskFullError`."""
        whole = self.whole_capacity
        self.anchor_bytes = min(size_bytes, whole)
        shares = [min(rest, whole) for rest in range(size_bytes - whole, 0, -whole)]
        self.keep_spare(len(shares))
        claims = [(anchor, self.anchor_bytes) for anchor in self.anchors]
        with self._noticing_a_full_disk():
            for zone, size in (*claims, *zip(self.spare, shares, strict=False)):
                self.space.claim(zone, size)

    def reserve_ahead(self, zone: int) -> None:
        """Blocks for some barriers, after a checkpoint that may have outgrown what it had."""
        if self.device.is_sparse:
            ahead_bytes = min(self.whole_capacity // 4, _SOME_BARRIERS_BYTES, self.room(zone))
            with suppress(DiskFullError):
                self.space.claim(zone, self.device.zones[zone].written + ahead_bytes)

    def keep_spare(self, count: int) -> None:
        """Have that many zones in `spare`, as far as there are empty ones."""
        while len(self.spare) > count:
            self.reset(self.spare.pop())
        if missing := count - len(self.spare):  # The first, which an image's lost tail leaves.
            self.spare += sorted(set(self.empty) - set(self.spare))[:missing]

    def free_empty_zones(self) -> None:
        for zone in self.empty:
            if self.space.held_in(zone) and zone not in self.spare:
                self.reset(zone)

    def shrink(self, *, is_stuck: bool) -> None:
        """After a `DiskFullError`, which a flush or a reset may have met first.

        A job that `is_stuck` needs more than is kept free, so that much more is kept.
        """
        if self.space.limit_bytes is None:
            self.space.ran_out()
        elif is_stuck:
            self.space.limit_to_held()
        self.fit()

    def measure(self) -> None:
        if self.space.limit_bytes is not None:
            self.space.measure()
            self.fit()

    def fit(self) -> None:
        """Fit `capacity` and `data_zone_count` to the space that there is."""
        capacity, count = self.whole_capacity, self.whole_zone_count
        if (limit := self.space.limit_bytes) is not None:
            share = limit // min(_ZONES_OF_A_SMALLER_CACHE, count) // PAGE_BYTES * PAGE_BYTES
            capacity = min(max(share, _LEAST_CAPACITY), capacity)
            count = min(max(limit // capacity, 1), count)
        self.capacity, self.data_zone_count = capacity, count

    def size_for(self, zone_count: int) -> None:
        """Count only the first zones, though all are still used."""
        groups = self.groups[:zone_count]
        self.whole_zone_count = len(groups) - groups.count(Group.RETIRED) - len(self.anchors)
        self.fit()

    def prefer_low(self) -> None:
        self.empty = deque(sorted(self.empty))

    def retire_from(self, zone_count: int) -> None:
        self.end = zone_count
        self.keep_spare(0)
        for zone in [zone for zone in self.empty if zone >= zone_count]:
            self.empty.remove(zone)
            self.groups[zone] = Group.RETIRED

    def flush(self) -> None:
        with self.turn.lent():
            self.device.flush()

    def append(self, zone: int, data: Bytes, cause: WriteCause, padding_bytes: int = 0) -> int:
        """Write at the zone's write pointer, and return where that was."""
        device = self.device
        offset = device.zones[zone].written
        try:
            if device.zones[zone].condition is not Condition.OPEN:
                self._stay_under_open_limit()
            with self._noticing_a_full_disk():
                device.write(zone, offset, data)
        except DeviceError:
            self.counters.write_errors += 1
            raise
        self.space.hold(zone, offset + len(data))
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

    def reset(self, zone: int, keep_bytes: int = 0) -> None:
        self._write_order.pop(zone, None)
        is_idle = self.groups[zone] is Group.READ and zone not in self.device.active
        with self.turn.lent() if is_idle else nullcontext():
            self.device.reset(zone, keep_bytes)
        self.space.let_go(zone, keep_bytes)
        self.counters.zone_resets += 1

    def release(self, zone: int) -> None:
        """Reset a zone whose contents nothing durable depends on, and count it as empty.

        An image keeps the blocks that it is about to need again, unless its disk is full: while it
        gives some back, writes to it wait.
        """
        self.groups[zone] = Group.READ
        keeps = self.space.held_in(zone) and self.space.limit_bytes is None
        if zone not in self.failed:
            try:
                self.reset(zone, self.device.geometry.zone_size if keeps else 0)
            except DeviceError as error:
                self.device.flush()  # Raises if the fault is the device's and not this zone's.
                log.warning("%s; retiring the zone", error)
                self.failed.add(zone)
        if zone in self.failed or zone >= self.end:
            self.groups[zone] = Group.RETIRED
        else:
            self.mark_empty(zone)

    def mark_empty(self, zone: int) -> None:
        self.groups[zone] = Group.EMPTY
        if self.space.limit_bytes is None:
            self.empty.append(zone)
        else:
            self.empty.appendleft(zone)  # Its file system may not have taken the blocks back.

    @contextmanager
    def _noticing_a_full_disk(self) -> Iterator[None]:
        try:
            yield
        except DiskFullError:
            self.space.ran_out()
            self.fit()
            raise

    def _stay_under_open_limit(self) -> None:
        open_zones = self.device.open_zones
        if len(open_zones) >= self.device.geometry.max_open:
            self.device.close_zone(self.least_recently_written(open_zones))
