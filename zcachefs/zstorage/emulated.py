"""Zones laid over a sparse file or an ordinary block device."""

from zcachefs.errors import FormatError, failing_as
from zcachefs.text.units import format_size
from zcachefs.zstorage.device import PAGE_BYTES, Geometry, Zone
from zcachefs.zstorage.medium import Medium
from zcachefs.zstorage.medium_device import MediumDevice


class EmulatedDevice(MediumDevice):
    def __init__(self, medium: Medium, geometry: Geometry) -> None:
        zones = [Zone.of_plain_medium(geometry.zone_capacity) for _ in range(geometry.zone_count)]
        super().__init__(medium, geometry, zones)
        self.is_sparse = not medium.is_block_device
        self.size_bytes = min(medium.size_bytes // PAGE_BYTES * PAGE_BYTES, geometry.size_bytes)
        for number in range(self.size_bytes // geometry.zone_size, geometry.zone_count):
            left_bytes = max(self.size_bytes - number * geometry.zone_size, 0)
            zones[number].written = min(left_bytes, geometry.zone_capacity)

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
        if geometry.size_bytes > max(self._medium.size_bytes, self.geometry.size_bytes):
            if self.size_bytes < self.geometry.size_bytes:  # Or recovery might not notice.
                raise FormatError(f"{self.path} has lost its tail; open it once, then resize it")
            with failing_as(f"cannot make {self.path} {format_size(geometry.size_bytes)}"):
                self._medium.resize(geometry.size_bytes)
                self._medium.flush()

    def _reset(self, zone: int, keep_bytes: int) -> None:
        size = self.geometry.zone_size
        self._medium.discard(zone * size + keep_bytes, size - keep_bytes)
