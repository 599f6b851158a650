"""The zMap: where each region lies, and which regions lie in each zone."""

import struct
import threading
from collections.abc import Iterator

_PACKED = struct.Struct("<QBIQI")


class Region:
    """One placing of a region. A move makes a new one, which is how readers notice."""

    def __init__(self, id: int, owner: int, zone: int, offset: int, length: int) -> None:
        self.id = id
        """Never reused."""
        self.owner = owner
        self.zone = zone
        self.offset = offset
        self.length = length
        """Grows while its owner appends to it."""

    def encode(self) -> bytes:
        return _PACKED.pack(self.id, self.owner, self.zone, self.offset, self.length)

    @classmethod
    def decode_all(cls, blob: bytes) -> Iterator["Region"]:
        return (cls(*fields) for fields in _PACKED.iter_unpack(blob))


class ZMap:
    """Both directions change together under one short lock; `get` needs none."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.by_id: dict[int, Region] = {}
        self._by_zone: dict[int, dict[int, Region]] = {}
        self.get = self.by_id.get

    def __len__(self) -> int:
        return len(self.by_id)

    def regions(self) -> list[Region]:
        with self._lock:
            return list(self.by_id.values())

    def in_zone(self, zone: int) -> list[Region]:
        """In the order in which they were written."""
        with self._lock:
            return [region for _, region in sorted(self._by_zone.get(zone, {}).items())]

    def place(self, region: Region, instead_of: Region | None = None) -> None:
        """Map a region, unless what is mapped under its id is no longer `instead_of`."""
        with self._lock:
            if self.by_id.get(region.id) is not instead_of:
                return
            if instead_of:
                del self._by_zone[instead_of.zone][instead_of.offset]
            self.by_id[region.id] = region
            self._by_zone.setdefault(region.zone, {})[region.offset] = region

    def remove(self, region_id: int) -> None:
        with self._lock:
            if region := self.by_id.pop(region_id, None):
                del self._by_zone[region.zone][region.offset]
