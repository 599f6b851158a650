"""Zones laid over a sparse file or an ordinary block device."""

from contextlib import suppress

from zcachefs.errors import FormatError, failing_as
from zcachefs.text.units import MIB, format_size
from zcachefs.zstorage.device import PAGE_BYTES, Geometry, Zone
from zcachefs.zstorage.medium import Medium
from zcachefs.zstorage.medium_device import MediumDevice
from zcachefs.zstorage.mirror import Mirror

_MOST_MIRROR_BYTES = 64 * MIB
"""Writers wait for the journal long before its pending entries take so much."""


class EmulatedDevice(MediumDevice):
    def __init__(self, medium: Medium, geometry: Geometry) -> None:
        zones = [Zone.of_plain_medium(geometry.zone_capacity) for _ in range(geometry.zone_count)]
        super().__init__(medium, geometry, zones)
        self.is_sparse = not medium.is_block_device
        self._end = geometry.size_bytes
        """Of the zones, with those that a resize is about to add."""
        self.size_bytes = min(medium.size_bytes // PAGE_BYTES * PAGE_BYTES, geometry.size_bytes)
        for number in range(self.size_bytes // geometry.zone_size, geometry.zone_count):
            left_bytes = max(self.size_bytes - number * geometry.zone_size, 0)
            zones[number].written = min(left_bytes, geometry.zone_capacity)

    def new_mirror(self) -> Mirror | None:
        if not self.is_sparse or self.size_bytes < self.geometry.size_bytes:
            return None
        return self._medium.mirror_from(self._end)

    def read_mirror(self) -> bytes:
        start = self.geometry.size_bytes
        length = min(self._medium.size_bytes - start, _MOST_MIRROR_BYTES)
        with suppress(OSError):
            return self._medium.read(start, length) if self.is_sparse and length > 0 else b""
        return b""

    def make_private(self) -> None:
        self._medium.make_private()

    def free_bytes(self) -> int | None:
        return self._medium.free_bytes() if self.is_sparse else None

    def reserve(self, zone: int, offset: int, length: int) -> None:
        with failing_as(f"cannot reserve room for the metadata of {self.path}"):
            self._medium.allocate(zone * self.geometry.zone_size + offset, length)

    def regrow(self) -> None:
        with failing_as(f"cannot restore the size of {self.path}"):
            self._medium.resize(self.geometry.size_bytes)
        self.size_bytes = self.geometry.size_bytes

    def make_way_for(self, geometry: Geometry) -> None:
        super().make_way_for(geometry)
        self._end = max(self._end, geometry.size_bytes)
        if geometry.size_bytes > max(self._medium.size_bytes, self.geometry.size_bytes):
            if self.size_bytes < self.geometry.size_bytes:  # Or recovery might not notice.
                raise FormatError(f"{self.path} has lost its tail; open it once, then resize it")
            with failing_as(f"cannot make {self.path} {format_size(geometry.size_bytes)}"):
                self._medium.resize(geometry.size_bytes)
                self._medium.flush()

    def _reset(self, zone: int, keep_bytes: int) -> None:
        size = self.geometry.zone_size
        self._medium.discard(zone * size + keep_bytes, size - keep_bytes)
