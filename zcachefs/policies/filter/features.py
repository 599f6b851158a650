"""What an object in DRAM has shown of itself: the paper's five features, packed beside it."""

import math
import struct
from collections.abc import Callable

# Milliseconds, which wrap after 49 days: when it was written and last read; the gap before the
# first read, before the last, and the longest; and the number of reads.
_PACKED = struct.Struct("<6I")
_WRAP = 0xFFFFFFFF

SIZE_BYTES = _PACKED.size

on_write: Callable[[int], bytes] = struct.Struct("<Q").pack
"""From the time. Its upper half lands on that of the last read, which is unused until a read."""


def on_read(packed: bytes, now_ms: int) -> bytes:
    written, last_read, first_gap, _, longest_gap, reads = _PACKED.unpack(packed)
    gap = now_ms - (last_read if reads else written) & _WRAP
    gaps = first_gap if reads else gap, gap, max(longest_gap, gap)
    return _PACKED.pack(written, now_ms & _WRAP, *gaps, min(reads + 1, _WRAP))


def read_count(packed: bytes) -> int:
    return int.from_bytes(packed[-4:], "little")


def vector(packed: bytes) -> list[float]:
    """As logarithms, since a linear model is no good over six orders of magnitude."""
    written, last_read, first_gap, last_gap, longest_gap, reads = _PACKED.unpack(packed)
    mean_gap = (last_read - written & _WRAP) / max(reads, 1)
    return [math.log1p(each) for each in (reads, mean_gap, last_gap, longest_gap, first_gap)]
