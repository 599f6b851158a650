"""Extents: the pieces in which a region is written, each one write with a header.

A region may be written in several, back to back, so a barrier can flush a few values for the price
of a page, and a region can be larger than any buffer.
"""

import struct
from typing import NamedTuple

from crc32c import crc32c

from zcachefs.text.units import round_up
from zcachefs.zstorage.device import PAGE_BYTES, Bytes

_FIELDS = struct.Struct("<IQQQIIBB6x")
HEADER_BYTES = 4 + _FIELDS.size


class Extent(NamedTuple):
    payload_crc: int
    log_id: int
    """The log in force when it was written: recovery believes no extent from before its own."""
    stamp: int
    """A sequence number, above that of every record inside."""
    region: int
    offset: int
    """In the region."""
    used_bytes: int
    """With the header, without the padding."""
    owner: int
    lane: int

    @property
    def size_bytes(self) -> int:
        return round_up(self.used_bytes, PAGE_BYTES)

    def encode(self, salt: int) -> bytes:
        fields = _FIELDS.pack(*self)
        return crc32c(fields, salt).to_bytes(4, "little") + fields

    @classmethod
    def decode(cls, data: bytes, salt: int) -> "Extent | None":
        fields = data[4:HEADER_BYTES]
        if len(data) < HEADER_BYTES or crc32c(fields, salt) != int.from_bytes(data[:4], "little"):
            return None
        extent = cls(*_FIELDS.unpack(fields))
        return extent if extent.used_bytes >= HEADER_BYTES else None

    def matches(self, data: Bytes) -> bool:
        """Whether `data`, read from this extent's start, is what was written."""
        return payload_crc(data, self.used_bytes) == self.payload_crc


def payload_crc(data: Bytes, used_bytes: int) -> int:
    return crc32c(memoryview(data)[HEADER_BYTES:used_bytes])
