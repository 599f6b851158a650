"""What an object has shown of itself: the paper's five features, packed beside it, and more."""

import struct
from collections.abc import Callable
from math import log, log1p
from typing import NamedTuple

from zcachefs.policies.filter.history import CAME_BACK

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


class Evidence(NamedTuple):
    """Of an object as it leaves the tier."""

    packed: bytes
    was_hit: bool
    """In the tier, or on flash before it came back to the tier."""
    misses: int
    size_bytes: int

    @property
    def passes_rule(self) -> bool:
        return self.was_hit or self.misses >= CAME_BACK

    def vector(self) -> list[float]:
        """Logarithms, since a linear model is no good over six orders of magnitude."""
        written, last_read, first_gap, last_gap, longest_gap, reads = _PACKED.unpack(self.packed)
        mean_gap = (last_read - written & _WRAP) / reads if reads else 0
        timing = map(log1p, (reads, mean_gap, last_gap, longest_gap, first_gap))
        history = self.was_hit, self.misses >= CAME_BACK, log1p(self.misses)
        return [*timing, *history, log(self.size_bytes)]
