"""Chooses the load and the small cache whose replay stands for a large cache.

The figures scale up only if the small cache is full and has turned over, with objects that are
small beside it. A trace that cannot give that is replaced by a Zipf load of the trace's sizes.
"""

import math
from bisect import bisect_left
from collections import Counter
from itertools import accumulate
from typing import NamedTuple

from zcachefs.cache.sizing import Contents, Sizes, is_small
from zcachefs.replay.figures import Figures
from zcachefs.replay.generated import zipf_of_sizes
from zcachefs.replay.requests import Workload
from zcachefs.replay.survey import MOST_REQUESTS, Survey
from zcachefs.text.units import GIB, KIB, MIB

SMALL_CACHE_BYTES = 24 * MIB
_LEAST_CACHE_BYTES, _MOST_CACHE_BYTES = 16 * MIB, 512 * MIB
_OBJECTS_HELD = 1000
_LARGEST_SHARE = 1 / 25
"""The largest share of the cache that every policy lets one object take."""
_LEAST_TURNOVERS = 2
_ENOUGH_BYTES = 3 * GIB
"""A trace is replayed until its objects add up to this, which bounds the time."""
_PIECE_BYTES = 128 * KIB
_HEADER_BYTES = 15
"""About what a record adds to its key and value in `live_bytes`."""


class Trial(NamedTuple):
    description: str
    workload: Workload
    size_bytes: int
    requests: int
    sizes: Sizes
    """The sizes of the real load's objects."""
    pressure: float = 0
    """How far the large cache must choose among the objects as the small one does, from 0 to 1."""

    def scale_up(self, sample: Figures, capacity_bytes: int) -> Contents:
        """Work out what a full cache of the capacity holds, from what the replayed one held.

        A region store with room for all has objects of the load's mean size. Under pressure it
        keeps the smaller ones, and so more of them, as the replayed one did.
        """
        details, live_bytes = sample.stats["details"], sample.stats["live_bytes"]
        small_objects = details.get("small_objects", 0)
        has_small_store = "small_objects" in details
        small = {size: n for size, n in self.sizes.items() if has_small_store and is_small(size)}
        large = {size: n for size, n in self.sizes.items() if size not in small}
        large_bytes = live_bytes - (small_objects * (_mean(small) + _HEADER_BYTES) if small else 0)
        with_room = max(large_bytes, 0) / (_mean(large) + _HEADER_BYTES) if large else 0
        large_objects = with_room + self.pressure * (sample.objects - small_objects - with_room)
        scale = capacity_bytes / sample.size_bytes
        return Contents(
            small_objects * scale, large_objects * scale, live_bytes * scale, self.sizes
        )


def _pieces(sizes: Sizes) -> Counter[int]:
    """Replace each large object by several of the same bytes, so that a small cache holds many."""
    pieces = Counter[int]()
    for size, count in sizes.items():
        parts = math.ceil(size / _PIECE_BYTES)
        pieces[size // parts] += count * parts
    return pieces


def _mean(sizes: Sizes) -> float:
    return sum(size * count for size, count in sizes.items()) / sum(sizes.values())


def zipf_trial(sizes: Sizes, capacity_bytes: int, size_bytes: int | None) -> Trial:
    """Make a trial of a Zipf load. `size_bytes` overrides the choice of the small cache's size."""
    pieces = _pieces(sizes)
    mean = _mean(pieces)
    size_bytes = size_bytes or min(
        max(SMALL_CACHE_BYTES, int(_OBJECTS_HELD * mean)), capacity_bytes
    )
    held = max(int(size_bytes / mean), 1)
    requests = min(3 * held, MOST_REQUESTS)
    buckets = [(size, 1, count) for size, count in sorted(pieces.items())]
    workload = zipf_of_sizes(buckets, keys=6 * held, alpha=0.7, requests=requests)
    return Trial("a Zipf load", workload, size_bytes, requests, sizes)


def trace_trial(
    workload: Workload, found: Survey, capacity_bytes: int, size_bytes: int | None
) -> Trial:
    """Make a trial of a trace. `size_bytes` overrides the choice of the small cache's size."""
    sizes, entered = Counter(found.sizes), list(accumulate(found.sizes))
    ordered = sorted(found.sizes)
    # Objects up to this size hold nine tenths of the bytes.
    large_bytes = ordered[bisect_left(list(accumulate(ordered)), 0.9 * entered[-1])]
    least = max(_LEAST_CACHE_BYTES, int(large_bytes / _LARGEST_SHARE))
    most = min(_MOST_CACHE_BYTES, capacity_bytes, entered[-1] // _LEAST_TURNOVERS)
    wanted = max(SMALL_CACHE_BYTES, int(_OBJECTS_HELD * _mean(sizes)), least)
    chosen = size_bytes or min(wanted, most)
    if chosen < least or entered[-1] < _LEAST_TURNOVERS * chosen:
        trial = zipf_trial(sizes, capacity_bytes, size_bytes)
        return trial._replace(description="a Zipf load with the trace's sizes")
    enough = bisect_left(entered, max(_ENOUGH_BYTES, _LEAST_TURNOVERS * chosen))
    requests = found.arrivals[enough] if enough < len(entered) else found.requests
    pressure = math.log(entered[-1] / capacity_bytes) / math.log(entered[-1] / chosen)
    return Trial("the trace", workload, chosen, requests, sizes, min(max(pressure, 0), 1))
