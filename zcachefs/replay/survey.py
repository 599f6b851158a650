"""Reads the start of a workload without replaying it, to learn its objects and its write rate."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from typing import NamedTuple

from zcachefs.replay.ranges import blocks_of
from zcachefs.replay.requests import DELETE, GET, SET, Request, TraceError, Workload

MOST_REQUESTS = 2_000_000
_MOST_OBJECTS = 1_000_000


class Survey(NamedTuple):
    sizes: list[int]
    """The size of each object that entered the cache, in order. A range's blocks are objects."""
    arrivals: list[int]
    """For each of those, the number of the request that brought it."""
    requests: int
    written_bytes: int
    """What was set, and what was stored after a miss."""
    seconds: float


def survey(workload: Workload, capacity_bytes: int) -> Survey:
    """Follow the workload through an ideal LRU cache of the capacity.

    A client stores what it misses, so the small cache that is replayed would overstate its writes.
    """
    held = OrderedDict[bytes, tuple[int, float]]()  # Each object's size, and when it expires.
    sizes, arrivals = list[int](), list[int]()
    held_bytes = written_bytes = number = 0
    first, last = math.inf, -math.inf
    limit = min(workload.default_limit or MOST_REQUESTS, MOST_REQUESTS)
    with closing(workload.batches()) as batches:
        for number, request in enumerate(islice(chain.from_iterable(batches), limit), 1):
            time, operation, ttl = request[0], request[1], request[4]
            first, last = min(first, time), max(last, time)
            for key, size in _objects(request, workload.block_bytes):
                old_size, expires = held.pop(key, (0, -math.inf))
                new_size = old_size
                is_stored = operation == SET or (operation == GET and expires <= last)
                if operation == DELETE:
                    expires = -math.inf
                elif is_stored and 0 < size <= capacity_bytes // 2:
                    new_size, expires = size, last + (ttl or math.inf)
                    written_bytes += size
                if new_size:
                    held[key] = new_size, expires
                if new_size and not old_size:
                    sizes.append(new_size)
                    arrivals.append(number)
                held_bytes += new_size - old_size
                while held_bytes > capacity_bytes:
                    held_bytes -= held.popitem(last=False)[1][0]
            if len(sizes) >= _MOST_OBJECTS:
                break
    if not sizes:
        raise TraceError(f"{workload.name}: it stores no object that such a cache could hold")
    return Survey(sizes, arrivals, number, written_bytes, last - first)


def _objects(request: Request, block_bytes: int) -> Iterator[tuple[bytes, int]]:
    if len(request) == 5:
        yield request[2], request[3]
    else:
        for key, size, _, _ in blocks_of(request[2], request[3], *request[5:], block_bytes):
            yield key, len(key) + size
