"""Zones laid over a sparse file or an ordinary block device."""

from zcachefs.zstorage.device import Bytes, Device, Geometry, Zone
from zcachefs.zstorage.medium import Medium


class EmulatedDevice(Device):
    def __init__(self, medium: Medium, geometry: Geometry) -> None:
        zones = [Zone.of_plain_medium(geometry.zone_capacity) for _ in range(geometry.zone_count)]
        super().__init__(medium.path, geometry, zones)
        self._medium = medium
        self.read_at = medium.read
        self.is_direct = medium.is_direct

    def prefetch(self, position: int, length: int) -> None:
        self._medium.prefetch(position, length)

    def reserve(self, zone: int, offset: int, length: int) -> None:
        self._medium.allocate(zone * self.geometry.zone_size + offset, length)

    def close(self) -> None:
        self._medium.close()

    def _read(self, position: int, length: int) -> bytes:
        return self._medium.read(position, length)

    def _write(self, position: int, data: Bytes) -> None:
        self._medium.write(position, data)

    def _reset(self, zone: int) -> None:
        self._medium.discard(zone * self.geometry.zone_size, self.geometry.zone_size)

    def _flush(self) -> None:
        self._medium.flush()
