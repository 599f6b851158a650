"""The zoned-device interface.

The base class keeps the write pointers and enforces a drive's rules, so that an image refuses what
a drive refuses, and a drive is never sent what it would refuse. A back end only moves bytes.
"""

import errno
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum

from zcachefs.errors import DeviceError, device_error
from zcachefs.zstorage.mirror import Mirror
from zcachefs.zstorage.reading import Reader

PAGE_BYTES = 4096
"""Every write is a whole number of pages, whatever the drive's block size."""

Bytes = bytes | bytearray | memoryview


@dataclass(frozen=True)
class Geometry:
    zone_count: int
    zone_size: int
    zone_capacity: int
    """Of a typical zone. `Zone.capacity` gives each one's own."""
    max_open: int = 14
    max_active: int = 14

    @property
    def size_bytes(self) -> int:
        return self.zone_count * self.zone_size

    @property
    def capacity_bytes(self) -> int:
        return self.zone_count * self.zone_capacity


class Condition(Enum):
    EMPTY = "empty"
    OPEN = "open"
    CLOSED = "closed"
    FULL = "full"
    UNUSABLE = "unusable"
    """Offline or read-only."""


@dataclass(slots=True)
class Zone:
    capacity: int
    written: int
    """The write pointer, from the zone's start. Equal to the capacity in a full zone."""
    condition: Condition
    emulated: bool
    """The medium keeps no write pointer for this zone, so it is opened as full: see `adopt`."""

    @classmethod
    def of_plain_medium(cls, capacity: int) -> "Zone":
        return cls(capacity, capacity, Condition.FULL, emulated=True)


class Device(ABC):
    """Reads may come from any thread at any time; all else from one thread at a time.

    But while one flushes, or resets a full zone, another may work on other zones.
    """

    def __init__(self, path: str, geometry: Geometry, zones: list[Zone]) -> None:
        self.path = path
        self.geometry = geometry
        self.zones = zones
        self.active = {
            number
            for number, zone in enumerate(zones)
            if zone.condition in (Condition.OPEN, Condition.CLOSED)
        }
        """The zones that are partly written, each of which takes one of `max_active`."""
        self.reader: Reader | None = None
        """The back end's own, if any, for a caller that checks the range and the result."""
        self.is_direct = True
        """No page cache lies between."""
        self.is_sparse = False
        """It has blocks only where it was written or reserved."""
        self.owner_uid = 0
        self.size_bytes = geometry.size_bytes
        """Less than the geometry's for an image that has lost its tail."""

    @property
    def open_zones(self) -> list[int]:
        return [number for number in self.active if self.zones[number].condition is Condition.OPEN]

    def read(self, zone: int, offset: int, length: int) -> bytes:
        """Read any range of a zone. What lies past the write pointer is undefined."""
        if offset < 0 or length < 0 or offset + length > self.zones[zone].capacity:
            raise self._refusal(zone, f"a read of {length} bytes at {offset} leaves the zone")
        try:
            data = self._read(zone * self.geometry.zone_size + offset, length)
        except OSError as error:
            raise device_error(f"cannot read zone {zone} of {self.path}", error) from error
        if len(data) != length:
            raise DeviceError(f"cannot read zone {zone} of {self.path}: the device ends early")
        return data

    def write(self, zone: int, offset: int, data: Bytes) -> None:
        """Append whole pages at the write pointer. After a failure, `zones` says where it is."""
        state = self.zones[zone]
        if state.condition in (Condition.FULL, Condition.UNUSABLE):
            raise self._refusal(zone, f"it is {state.condition.value}")
        if offset != state.written:
            raise self._refusal(zone, f"{offset} is not the write pointer, {state.written}")
        if not data or len(data) % PAGE_BYTES:
            raise self._refusal(zone, f"{len(data)} bytes are not whole pages")
        if offset + len(data) > state.capacity:
            raise self._refusal(zone, f"{len(data)} bytes at {offset} pass its capacity")
        if zone not in self.active and len(self.active) >= self.geometry.max_active:
            raise self._refusal(zone, "too many zones are active")
        if state.condition is not Condition.OPEN and len(self.open_zones) >= self.geometry.max_open:
            raise self._refusal(zone, "too many zones are open")
        with self._changing(zone, "write to"):
            self._write(zone * self.geometry.zone_size + offset, data)
        end = offset + len(data)
        self._note(zone, end, Condition.FULL if end == state.capacity else Condition.OPEN)

    def reset(self, zone: int, keep_bytes: int = 0) -> None:
        """Empty a zone and give its space back, but for its first bytes if the device is sparse.

        Its old bytes may stay readable.
        """
        if self.zones[zone].condition is Condition.UNUSABLE:
            raise self._refusal(zone, "it is unusable")
        with self._changing(zone, "reset"):
            self._reset(zone, keep_bytes * self.is_sparse)
        self._note(zone, 0, Condition.EMPTY)

    def finish(self, zone: int) -> None:
        """Make a partly written zone full, so that it stops counting as active."""
        if zone in self.active:
            if not self.zones[zone].emulated:
                with self._changing(zone, "finish"):
                    self._finish(zone)
            self._note(zone, self.zones[zone].capacity, Condition.FULL)

    def close_zone(self, zone: int) -> None:
        """Stop a zone counting as open. It stays active, and the next write opens it again."""
        state = self.zones[zone]
        if state.condition is Condition.OPEN:
            if not state.emulated:
                with self._changing(zone, "close"):
                    self._close_zone(zone)
            self._note(zone, state.written, Condition.CLOSED)

    def adopt(self, zone: int, written: int) -> bool:
        """After opening, state how much a zone holds. True if it can be appended to from there.

        A drive has its own write pointer, which must agree. An emulated zone takes our word.
        """
        state = self.zones[zone]
        if not state.emulated:
            writable = state.condition not in (Condition.FULL, Condition.UNUSABLE)
            return writable and state.written == written
        if written >= state.capacity:
            return False
        if written and len(self.active - {zone}) >= self.geometry.max_active:
            return False
        self._note(zone, written, Condition.CLOSED if written else Condition.EMPTY)
        return True

    def flush(self) -> None:
        """Make every finished write and reset durable."""
        try:
            self._flush()
        except OSError as error:
            raise device_error(f"cannot flush {self.path}", error) from error

    def is_cut_before(self, zone: int, offset: int) -> bool:
        return zone * self.geometry.zone_size + offset > self.size_bytes

    def identity(self) -> str | None:
        """Tells it from every other device of this machine; None if it cannot be opened again."""
        return None

    def new_mirror(self) -> Mirror | None:
        """Make a place behind the zones for pending entries, if it has room. Raises `OSError`."""
        return None

    def read_mirror(self) -> bytes:
        """Read what an earlier run left in that place."""
        return b""

    def make_private(self) -> None:  # noqa: B027
        """Keep other users from reading an image, or raise `UsageError`."""

    def free_bytes(self) -> int | None:
        """On the file system under a sparse device, if that can be told."""
        return None

    def reserve(self, zone: int, offset: int, length: int) -> None:  # noqa: B027
        """Get a sparse device blocks for this range, if it can. Raises `DiskFullError`."""

    def regrow(self) -> None:  # noqa: B027
        """Give an image that has lost its tail its size again."""

    def make_way_for(self, geometry: Geometry) -> None:  # noqa: B027
        """Prepare it to be opened with that many zones, or raise. No zone is changed."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the device and its lock, without flushing."""

    # What a back end supplies. Positions are bytes from the device's start; failures are OSError.

    @abstractmethod
    def _read(self, position: int, length: int) -> bytes: ...

    @abstractmethod
    def _write(self, position: int, data: Bytes) -> None: ...

    @abstractmethod
    def _reset(self, zone: int, keep_bytes: int) -> None: ...

    @abstractmethod
    def _flush(self) -> None: ...

    # A back end with zones that are not emulated supplies these too.

    def _finish(self, zone: int) -> None:
        raise NotImplementedError

    def _close_zone(self, zone: int) -> None:
        raise NotImplementedError

    def _report(self, zone: int) -> Zone:
        raise NotImplementedError

    def _note(self, zone: int, written: int, condition: Condition) -> None:
        self.zones[zone].written = written
        self.zones[zone].condition = condition
        if condition in (Condition.OPEN, Condition.CLOSED):
            self.active.add(zone)
        else:
            self.active.discard(zone)

    @contextmanager
    def _changing(self, zone: int, verb: str) -> Iterator[None]:
        """A failed command may have half happened, so ask the drive what state it left."""
        try:
            yield
        except OSError as error:
            if not self.zones[zone].emulated:
                try:
                    report = self._report(zone)
                    self._note(zone, report.written, report.condition)
                except OSError:
                    pass  # The drive is gone; the first error is the one to tell.
            raise device_error(f"cannot {verb} zone {zone} of {self.path}", error) from error

    def _refusal(self, zone: int, reason: str) -> DeviceError:
        return DeviceError(f"zone {zone} of {self.path} refuses: {reason}", errno.EINVAL)
