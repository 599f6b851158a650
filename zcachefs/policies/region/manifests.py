"""A manifest is the value of a chunked value's record: its size, then its parts' ids as runs.

Parts are the records of space 0. A *chunk* is one that is written once. An *inode* is one that is a
manifest itself, of a file that has hard links; each *link* is a manifest of that one part. In
place of a size, a link has the version that its inode had then.
"""

import struct
from array import array
from collections.abc import Iterable

from zcachefs.policies.records import CHUNK_SPACE, CHUNKED, Record

INODE_BIT = 1 << 63
"""In an id."""

_SIZE = struct.Struct("<Q")
_RUN = struct.Struct("<QI")


def name_of(part_id: int) -> bytes:
    return part_id.to_bytes(8, "little")


def chunk(chunk_id: int, data: bytes) -> Record:
    return Record(CHUNK_SPACE, chunk_id, name_of(chunk_id), data)


def encode(size_bytes: int, ids: Iterable[int]) -> bytes:
    runs: list[list[int]] = []
    for chunk_id in ids:
        if runs and chunk_id == (runs[-1][0] and runs[-1][0] + runs[-1][1]):
            runs[-1][1] += 1
        else:
            runs.append([chunk_id, 1])
    return _SIZE.pack(size_bytes) + b"".join(_RUN.pack(*run) for run in runs)


def ids_of(record: Record) -> "array[int]":
    ids = array("Q")
    if record.flags & CHUNKED:
        for first, count in _RUN.iter_unpack(record.value[_SIZE.size :]):
            ids.extend(range(first, first + count) if first else [0] * count)
    return ids


def inode_of(record: Record) -> int:
    """0 unless it is a link."""
    if record.flags & CHUNKED and len(record.value) == _SIZE.size + _RUN.size:
        first: int = _RUN.unpack_from(record.value, _SIZE.size)[0]
        return first if first & INODE_BIT else 0
    return 0


def inode_version(record: Record) -> int:
    """An inode's own, or the one that a link was made to; otherwise 0."""
    if record.space == CHUNK_SPACE and record.flags & CHUNKED:
        return record.version
    return value_bytes(record) if inode_of(record) else 0


def value_bytes(record: Record) -> int:
    return _SIZE.unpack_from(record.value)[0] if record.flags & CHUNKED else len(record.value)
