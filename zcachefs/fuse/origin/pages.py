"""A directory's names, packed in the order of their hashes.

So a name's position does not depend on the others, and one page tells whether it is there.
"""

import struct
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from hashlib import blake2b
from itertools import islice
from typing import NamedTuple

import mmh3

from zcachefs.fuse.origin.status import MADE_UP

_FIRST_POSITION = 4
"""Those below are for "." and ".."."""
_NAMES_A_PAGE = 512
_ROW = struct.Struct("<QQBH")
_BUCKET_SHIFT = 54

_Row = tuple[int, int, int, bytes]


class Pages(NamedTuple):
    digest: int
    """Never 0."""
    starts: "array[int]"
    """The least position that each page stands for."""
    pages: list[bytes]


class Page:
    """A count, and then columns. Padding may follow."""

    def __init__(self, data: bytes | memoryview) -> None:
        count = int.from_bytes(data[:8], "little")
        view = memoryview(data)[8:]
        self.positions = view[: 8 * count].cast("Q")
        self.numbers = view[8 * count : 16 * count].cast("Q")
        self.kinds = view[16 * count : 17 * count]
        """The upper four bits of the mode."""
        self._names = view[17 * count :]

    def names(self) -> list[bytes]:
        return bytes(self._names).split(b"\0", len(self.positions))[:-1]


def position_of(name: bytes) -> int:
    return max(mmh3.hash64(name, signed=False)[0] >> 2, _FIRST_POSITION)


def paginate(entries: Iterable[tuple[bytes, int, int]]) -> Pages:
    """From names, kinds and numbers. Only a 256th of them are Python objects at a time."""
    buckets: defaultdict[int, bytearray] = defaultdict(bytearray)
    for name, kind, number in entries:
        position = position_of(name)
        buckets[position >> _BUCKET_SHIFT] += (
            _ROW.pack(position, number, kind >> 12, len(name)) + name
        )
    rows = (row for bucket in sorted(buckets) for row in sorted(set(_rows(buckets.pop(bucket)))))
    digest, starts, pages = blake2b(digest_size=8), array("Q"), list[bytes]()
    while batch := list(islice(rows, _NAMES_A_PAGE)):
        positions, numbers, kinds, names = zip(*batch, strict=True)
        known = bytes(kinds) + b"\0".join(names) + b"\0"
        digest.update(known + array("Q", (min(each, MADE_UP) for each in numbers)).tobytes())
        starts.append(positions[0] if pages else 0)
        pages.append(array("Q", [len(batch), *positions, *numbers]).tobytes() + known)
    return Pages(int.from_bytes(digest.digest()) or 1, starts or array("Q", [0]), pages or [b""])


def _rows(bucket: bytearray) -> Iterator[_Row]:
    at = 0
    while at < len(bucket):
        position, number, kind, name_bytes = _ROW.unpack_from(bucket, at)
        at += _ROW.size + name_bytes
        yield position, number, kind, bytes(bucket[at - name_bytes : at])
