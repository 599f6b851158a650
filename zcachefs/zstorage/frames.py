"""Frames, the unit of the metadata log: up to 32 pages, then one of parity.

A lost invalidation would bring an old value back, so metadata is the one thing we cannot treat as
a miss. Parity repairs any one page of a frame.
"""

import struct
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from operator import xor
from typing import NamedTuple

from zcachefs.errors import DeviceError
from zcachefs.zstorage.device import PAGE_BYTES, Bytes, Device
from zcachefs.zstorage.superblock import metadata_crc

_FIELDS = struct.Struct("<QIIBBxx")
_BODY_AT = 4 + _FIELDS.size
BODY_BYTES = PAGE_BYTES - _BODY_AT
MAX_DATA_PAGES = 32
MAX_PAYLOAD_BYTES = MAX_DATA_PAGES * BODY_BYTES
MIN_FRAME_BYTES = 2 * PAGE_BYTES


class Kind(IntEnum):
    CHECKPOINT = 1
    """Part of the checkpoint that opens the log."""
    COMMIT = 2
    """As JOURNAL, and the checkpoint is whole."""
    STOP = 3
    """As COMMIT, and if nothing follows, the cache was stopped cleanly."""
    JOURNAL = 4
    """A barrier's entries, or the last of them."""
    JOURNAL_PART = 5
    LINK = 6
    """Names the zone in which the log goes on."""
    VOID = 7
    """This anchor holds no log."""


class _Header(NamedTuple):
    log_id: int
    first_page: int
    payload_bytes: int
    kind: int
    number: int


@dataclass(frozen=True)
class Frame:
    log_id: int
    kind: int
    payload: bytes
    repaired: bool

    @property
    def size_bytes(self) -> int:
        return (_data_pages(len(self.payload)) + 1) * PAGE_BYTES


def encode(salt: int, log_id: int, offset: int, kind: Kind, payload: Bytes) -> bytes:
    """The frame that goes at `offset` in its zone."""
    bodies = [
        bytes(payload[start : start + BODY_BYTES]).ljust(BODY_BYTES, b"\0")
        for start in range(0, len(payload) or 1, BODY_BYTES)
    ]
    bodies.append(_parity(bodies))
    parts = []
    for number, body in enumerate(bodies):
        rest = _FIELDS.pack(log_id, offset // PAGE_BYTES, len(payload), kind, number) + body
        parts += [metadata_crc(rest, salt).to_bytes(4, "little"), rest]
    return b"".join(parts)


class FrameReader:
    def __init__(self, device: Device, salt: int) -> None:
        self._device = device
        self._salt = salt
        self.read_errors = 0

    def read(self, zone: int, offset: int, log_id: int | None) -> Frame | None:
        """The frame at `offset`, of that log if one is named; None if there is no whole one."""
        pages = self._pages(zone, offset, 2)
        for number, page in enumerate(pages):
            first = self._header(page)
            if (
                first
                and (first.first_page, first.number) == (offset // PAGE_BYTES, number)
                and log_id in (None, first.log_id)
                and first.payload_bytes <= MAX_PAYLOAD_BYTES
            ):
                break
        else:
            return None
        count = _data_pages(first.payload_bytes)
        pages += self._pages(zone, offset + 2 * PAGE_BYTES, count - 1)
        bodies = {
            number: page[_BODY_AT:]
            for number, page in enumerate(pages)
            if self._header(page) == first._replace(number=number)
        }
        if len(bodies) < count:
            return None
        lost = _parity(list(bodies.values())) if len(bodies) == count else b""
        payload = b"".join(bodies.get(number, lost) for number in range(count))
        return Frame(first.log_id, first.kind, payload[: first.payload_bytes], bool(lost))

    def has_later_frame(self, zone: int, offset: int, log_id: int) -> bool:
        """Whether the log goes on past an unreadable frame, which is then damaged and not torn."""
        headers = map(self._header, self._pages(zone, offset, 8 * MAX_DATA_PAGES))
        return any(
            header and header.log_id == log_id and header.first_page > offset // PAGE_BYTES
            for header in headers
        )

    def _header(self, page: bytes) -> _Header | None:
        if page and metadata_crc(page[4:], self._salt) == int.from_bytes(page[:4], "little"):
            return _Header(*_FIELDS.unpack_from(page, 4))
        return None

    def _pages(self, zone: int, offset: int, count: int) -> list[bytes]:
        """Those below the write pointer; a page that cannot be read is empty."""
        count = min(count, (self._device.zones[zone].written - offset) // PAGE_BYTES)
        if count <= 0:
            return []
        starts = range(0, count * PAGE_BYTES, PAGE_BYTES)
        try:
            data = self._device.read(zone, offset, count * PAGE_BYTES)
        except DeviceError:
            if count > 1:
                return [self._pages(zone, offset + start, 1)[0] for start in starts]
            self.read_errors += 1
            return [b""]
        return [data[start : start + PAGE_BYTES] for start in starts]


def _data_pages(payload_bytes: int) -> int:
    return max(1, -(-payload_bytes // BODY_BYTES))


def _parity(bodies: list[bytes]) -> bytes:
    if len(bodies) == 1:
        return bodies[0]
    return reduce(xor, map(int.from_bytes, bodies)).to_bytes(BODY_BYTES)
