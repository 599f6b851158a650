"""A manifest is the value of a chunked value's record: its size, then its chunks' ids as runs."""

import struct
from array import array
from collections.abc import Iterable

from zcachefs.policies.records import CHUNKED, Record

_SIZE = struct.Struct("<Q")
_RUN = struct.Struct("<QI")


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


def value_bytes(record: Record) -> int:
    return _SIZE.unpack_from(record.value)[0] if record.flags & CHUNKED else len(record.value)
