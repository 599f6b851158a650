"""Chunks that a front's sequential readers are about to ask for. A chunk never goes stale."""

from collections.abc import Iterable
from time import monotonic
from typing import NamedTuple

from zcachefs.concurrency import fibers
from zcachefs.policies.region.fetching import Chunk, Fetching

_WANTED_SECONDS = 1.0
"""Then its reader is taken to have left."""


class _Fetch(NamedTuple):
    fiber: "fibers.Fiber[list[Chunk | None]]"
    position: int
    started: float


class ReadAhead:
    """Only the event loop has it: for any other caller it starts nothing, and holds nothing."""

    def __init__(self, fetching: Fetching) -> None:
        self._fetching = fetching
        self._fetches: dict[int, _Fetch] = {}
        """By chunk id, the oldest first."""

    def start(self, ids: Iterable[int], most_chunks: int) -> None:
        """As long as it holds fewer than `most_chunks`. It does not wait."""
        if not fibers.is_on_a_loop():
            return
        fetches, now = self._fetches, monotonic()
        while fetches and fetches[oldest := next(iter(fetches))].started + _WANTED_SECONDS < now:
            del fetches[oldest]
        wanted = [each for each in ids if each and each not in fetches]
        for stretch in self._fetching.stretches(wanted[: max(most_chunks - len(fetches), 0)]):
            fiber = fibers.spawn(self._fetching.read, stretch)
            for position, place in enumerate(stretch):
                fetches[place.chunk_id] = _Fetch(fiber, position, now)

    def get(self, chunk_id: int) -> Chunk | None:
        """None unless it was started, and could be read."""
        fetch = self._fetches.get(chunk_id) if fibers.is_on_a_loop() else None
        chunks = fetch and fetch.fiber.result()
        return chunks[fetch.position] if fetch and chunks else None

    def drop(self, chunk_id: int) -> None:
        if fibers.is_on_a_loop():
            self._fetches.pop(chunk_id, None)
