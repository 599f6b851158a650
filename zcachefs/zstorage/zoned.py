"""A drive with zones of its own: ZNS, or anything else that Linux shows as zoned."""

import logging
import os
from collections import Counter
from collections.abc import Iterator

from zcachefs.errors import FormatError, UsageError, failing_as
from zcachefs.text.units import format_size
from zcachefs.zstorage.device import PAGE_BYTES, Bytes, Condition, Geometry, Zone
from zcachefs.zstorage.drive import Drive, Limits, Operation, ZoneReport, ZoneState
from zcachefs.zstorage.geometry import MIN_ZONE_CAPACITY, MIN_ZONES, check_zone_count
from zcachefs.zstorage.medium import Medium
from zcachefs.zstorage.medium_device import MediumDevice
from zcachefs.zstorage.request_queue import sysfs_directory

log = logging.getLogger("zcachefs")

_ACTIVE = (ZoneState.IMP_OPEN, ZoneState.EXP_OPEN, ZoneState.CLOSED)
_WRITTEN = (*_ACTIVE, ZoneState.FULL)
_WRITABLE = (*_WRITTEN, ZoneState.EMPTY, ZoneState.NOT_WP)
_LEAST_LIMITS = Limits(3, 3)
"""That a cache can work with."""


class ZonedMedium:
    """The whole drive, before it is known which part is a cache."""

    def __init__(self, medium: Medium, drive: Drive) -> None:
        self.medium = medium
        self.drive = drive
        self.reports = drive.report(0, drive.zone_count)

    @classmethod
    def open(cls, medium: Medium) -> "ZonedMedium":
        if medium.queue.may_reorder_zone_writes(os.uname().release):
            log.warning(
                "%s needs the mq-deadline scheduler on kernels before 6.10; run: "
                "echo mq-deadline > /sys/block/%s/queue/scheduler",
                medium.path,
                sysfs_directory(os.fstat(medium.fd).st_rdev).name,
            )
        with failing_as(f"cannot read the zones of {medium.path}"):
            return cls(medium, Drive(medium.fd))

    @property
    def written_zones(self) -> int:
        return sum(report.state in _WRITTEN for report in self.reports)

    def is_conventional(self, position: int) -> bool:
        return self.reports[position // self.drive.zone_size].state == ZoneState.NOT_WP

    def anchor_positions(self) -> Iterator[int]:
        """Where a superblock may be, best first.

        The anchors were the first two usable zones, and may have turned read-only since. Those
        come last: no later format could erase them.
        """
        usable = [number for number, report in enumerate(self.reports) if _is_usable(report)][:2]
        before = self.reports[: usable[-1]] if usable else self.reports
        frozen = [n for n, report in enumerate(before) if report.state == ZoneState.READONLY]
        for number in usable + frozen:
            if self.reports[number].state != ZoneState.EMPTY:
                yield number * self.drive.zone_size

    def choose_geometry(
        self, size: int | None, zone_size: int | None, zone_capacity: int | None
    ) -> Geometry:
        """The drive's own, over its first `size` bytes."""
        path, drive = self.medium.path, self.drive
        reports = self.reports[: None if size is None else size // drive.zone_size]
        reports = [report for report in reports if report.size == drive.zone_size]
        check_zone_count(Geometry(len(reports), drive.zone_size, drive.zone_size))
        usable = [report for report in reports if _is_usable(report)]
        if len(usable) < MIN_ZONES:
            raise FormatError(
                f"{path} has {len(usable)} usable zones, and a cache needs {MIN_ZONES}"
            )
        sequential = [report for report in usable if report.state != ZoneState.NOT_WP]
        [(capacity, _)] = Counter(r.capacity for r in sequential or usable).most_common(1)
        for name, asked, actual in [
            ("zone size", zone_size, drive.zone_size),
            ("zone capacity", zone_capacity, capacity),
        ]:
            if asked not in (None, actual):
                raise UsageError(
                    f"the {name} of {path} is {format_size(actual)} and cannot be chosen; "
                    "leave it out"
                )
        if self.medium.queue.limits is None:
            log.warning(
                "cannot tell how many zones of %s may be active, so using three; mount sysfs", path
            )
        limits = self.medium.queue.limits or _LEAST_LIMITS
        return self._with_limits(len(reports), capacity - capacity % PAGE_BYTES, limits)

    def empty(self, zone_count: int) -> None:
        """Reset the first zones. Those after them keep their data, but stop counting as active."""
        for number, report in enumerate(self.reports):
            if number < zone_count and report.state in _WRITTEN:
                self.drive.operate(Operation.RESET, number)
            elif report.state in _ACTIVE:
                self.drive.operate(Operation.FINISH, number)
        self.reports = self.drive.report(0, self.drive.zone_count)

    def device(self, formatted: Geometry) -> "ZonedDevice":
        """The part that `formatted` covers, within the limits that the drive has now."""
        limits = self.medium.queue.limits or Limits(formatted.max_open, formatted.max_active)
        if formatted.zone_size != self.drive.zone_size:
            raise FormatError(
                f"{self.medium.path} has zones of {format_size(self.drive.zone_size)}, but its "
                f"cache was made for {format_size(formatted.zone_size)}; format it with --force"
            )
        taken = sum(report.state in _ACTIVE for report in self.reports[formatted.zone_count :])
        if taken and limits.max_active:
            raise FormatError(
                f"{self.medium.path} has {taken} partly written zones beyond the cache's end, "
                "which count against the drive's limits; finish them with `zbd finish`"
            )
        geometry = self._with_limits(formatted.zone_count, formatted.zone_capacity, limits)
        return ZonedDevice(self, geometry)

    def _with_limits(self, zone_count: int, capacity: int, limits: Limits) -> Geometry:
        """A drive that states no limit gets the usual one."""
        max_active = limits.max_active or Geometry.max_active
        max_open = min(limits.max_open or max_active, max_active)
        return Geometry(zone_count, self.drive.zone_size, capacity, max_open, max_active)


class ZonedDevice(MediumDevice):
    """Conventional zones have no write pointer, so they are emulated as on an image."""

    def __init__(self, whole: ZonedMedium, geometry: Geometry) -> None:
        reports = whole.reports[: geometry.zone_count]
        zones = [_zone(report, geometry.zone_capacity) for report in reports]
        super().__init__(whole.medium, geometry, zones)
        self._whole = whole
        self._drive = whole.drive
        self._with_unused_tail = {
            number
            for number, (zone, report) in enumerate(zip(zones, reports, strict=True))
            if not zone.emulated and zone.capacity < report.capacity
        }

    def make_way_for(self, geometry: Geometry) -> None:
        super().make_way_for(geometry)
        self._whole.choose_geometry(geometry.size_bytes, None, None)  # Enough may not be usable.
        gained = self._whole.reports[self.geometry.zone_count : geometry.zone_count]
        if written := sum(report.state in _WRITTEN for report in gained):
            raise FormatError(
                f"{self.path} holds other data, in {written} of the zones beyond the cache's end; "
                "`zbd reset` destroys it"
            )

    def _write(self, position: int, data: Bytes) -> None:
        super()._write(position, data)
        zone, offset = divmod(position, self.geometry.zone_size)
        if zone in self._with_unused_tail and offset + len(data) == self.zones[zone].capacity:
            self._finish(zone)  # Full to us; the drive would go on counting it as active.

    def _reset(self, zone: int, keep_bytes: int) -> None:
        if not self.zones[zone].emulated:
            self._drive.operate(Operation.RESET, zone)

    def _finish(self, zone: int) -> None:
        self._drive.operate(Operation.FINISH, zone)

    def _close_zone(self, zone: int) -> None:
        self._drive.operate(Operation.CLOSE, zone)

    def _report(self, zone: int) -> Zone:
        return _zone(self._drive.report(zone, 1)[0], self.geometry.zone_capacity)


def _is_usable(report: ZoneReport) -> bool:
    return report.state in _WRITABLE and report.capacity >= MIN_ZONE_CAPACITY


def _zone(report: ZoneReport, typical_capacity: int) -> Zone:
    """No zone is given more than the typical capacity, or a part of a page."""
    capacity = min(report.capacity - report.capacity % PAGE_BYTES, typical_capacity)
    if not _is_usable(report):
        return Zone(capacity, capacity, Condition.UNUSABLE, emulated=False)
    if report.state == ZoneState.NOT_WP:
        return Zone.of_plain_medium(capacity)
    if report.state == ZoneState.FULL:
        return Zone(capacity, capacity, Condition.FULL, emulated=False)
    if report.state == ZoneState.EMPTY:
        return Zone(capacity, 0, Condition.EMPTY, emulated=False)
    condition = Condition.CLOSED if report.state == ZoneState.CLOSED else Condition.OPEN
    return Zone(capacity, min(report.written, capacity), condition, emulated=False)
