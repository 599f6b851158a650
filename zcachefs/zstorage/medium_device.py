"""What an image and a zoned drive have in common as devices: their bytes lie on a `Medium`."""

import os

from zcachefs.zstorage.device import Bytes, Device, Geometry, Zone
from zcachefs.zstorage.medium import Medium


class MediumDevice(Device):
    """A back end adds the zones that it starts with, and the commands on them."""

    def __init__(self, medium: Medium, geometry: Geometry, zones: list[Zone]) -> None:
        super().__init__(medium.path, geometry, zones)
        self._medium = medium
        self.reader = medium.reader
        self.is_direct = medium.is_direct
        self.owner_uid = os.fstat(medium.fd).st_uid

    def identity(self) -> str | None:
        return self._medium.identity()

    def make_way_for(self, geometry: Geometry) -> None:
        self._medium.refuse_more_than_it_has(geometry.size_bytes)

    def close(self) -> None:
        self._medium.close()

    def _read(self, position: int, length: int) -> bytes:
        return self._medium.read(position, length)

    def _write(self, position: int, data: Bytes) -> None:
        self._medium.write(position, data)

    def _flush(self) -> None:
        self._medium.flush()
