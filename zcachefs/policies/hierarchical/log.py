"""The log: a FIFO of sorted segments, and an index that can enumerate a set."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from zcachefs.policies.hierarchical.log_index import SEGMENT_IDS, LogIndex
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.small import fences
from zcachefs.policies.small.buffers import HIT
from zcachefs.policies.small.packing import Contents
from zcachefs.policies.small.pages import Page
from zcachefs.policies.small.runs import BYTES_A_REGION, Run

_STEPS_A_LOG = 32
"""Each step of migration scans the index, so with many segments it takes several."""
_BYTES_A_SEGMENT = 450


class Unreadable(Exception):
    """A page that may hold the key is damaged, or has just gone."""


@dataclass(slots=True)
class Segment:
    run: Run
    fences: bytes
    objects: int
    """Not yet moved to their sets."""
    live_bytes: int


class Waiting(NamedTuple):
    """What the log holds for one set."""

    records: list[Record]
    """The newest of each key."""
    lost_tags: set[int]
    """Of entries that cannot be read. Whatever they might supersede must go."""
    sources: list[tuple[Segment, Record]]


class Log:
    def __init__(self, env: Environment, shape: Shape) -> None:
        self._env = env
        self._storage = env.storage
        self._shape = shape
        self._next_id = 0
        self.index = LogIndex(shape.set_count)
        self.segments: dict[int, Segment] = {}
        """Oldest first."""
        self.page_count = 0
        self.most_pages = shape.log_pages

    @property
    def is_over(self) -> bool:
        return self.page_count > self.most_pages or len(self.segments) > SEGMENT_IDS // 2

    @property
    def memory_bytes(self) -> int:
        return self.index.memory_bytes + sum(
            _BYTES_A_SEGMENT + len(each.fences) + BYTES_A_REGION * len(each.run.regions)
            for each in self.segments.values()
        )

    def add(self, contents: Contents) -> None:
        segment = Segment(contents.run, contents.fences, contents.objects, contents.live_bytes)
        self._append(segment)
        self.index.add(contents.hashes, (self._next_id - 1) % SEGMENT_IDS)

    def find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        for segment_id in self.index.segments(key_hash, use):
            for page in self._pages(segment_id, key_hash, key_hash):
                if found := page.find(space, name):
                    return found[0]
        return None

    def waiting(self, number: int) -> Waiting:
        """A record that was read here or in its buffer has the `HIT` flag."""
        entries, (low, high) = self.index.entries(number), self._shape.hashes_of(number)
        hits = {(segment_id, tag) for segment_id, tag, hit in entries if hit}
        waiting, newest = Waiting([], set(), []), dict[tuple[int, bytes], Record]()
        for segment_id in {segment_id for segment_id, _, _ in entries}:
            try:
                for page in self._pages(segment_id, low, high):
                    for record in page.records(self._env.hasher, low, high):
                        record.flags |= HIT * ((segment_id, record.key_hash & 255) in hits)
                        waiting.sources.append((self.segments[segment_id], record))
                        rival = newest.setdefault((record.space, record.name), record)
                        if rival.version < record.version:
                            newest[record.space, record.name] = record
            except Unreadable:
                waiting.lost_tags.update(tag for each, tag, _ in entries if each == segment_id)
        waiting.records.extend(newest.values())
        return waiting

    def consume(self, number: int, waiting: Waiting) -> None:
        self.index.remove(number)
        for segment, record in waiting.sources:
            segment.objects -= not record.flags & TOMBSTONE
            segment.live_bytes -= record.size_bytes

    def consume_before(self, number: int, stamp: int) -> None:
        """After a crash: the set was rewritten at `stamp`, with all that the log then held."""
        consumed = set()
        for segment_id, _, _ in self.index.entries(number):
            segment = self.segments.get(segment_id)
            if segment and segment.run.serial < stamp:
                consumed.add(segment_id)
                segment.live_bytes -= segment.live_bytes // max(segment.objects, 1)
                segment.objects -= segment.objects > 0
        self.index.remove(number, consumed)

    def oldest(self) -> tuple[int, int]:
        """The segments to migrate next: the first, and how many."""
        return next(iter(self.segments)), max(len(self.segments) // _STEPS_A_LOG, 1)

    def drop(self, first: int, count: int) -> None:
        """Lock held."""
        for segment_id in list(islice(self.segments, count)):
            segment = self.segments.pop(segment_id)
            for region_id in segment.run.regions:
                self._storage.drop(region_id)
            self.page_count -= segment.run.page_count
            self._env.counters.departed["evicted"] += max(segment.objects, 0)
        self.index.purge(first, count)

    def state(self) -> list[Any]:
        first = next(iter(self.segments), self._next_id)
        return [first, [(s.run.state(), s.objects, s.live_bytes) for s in self.segments.values()]]

    def blobs(self) -> Iterator[bytes]:
        yield from (segment.fences for segment in self.segments.values())
        yield from map(self.index.dump, range(self.index.partition_count))

    def restore(self, state: list[Any], blobs: Iterator[bytes]) -> None:
        """A segment that has gone keeps its entries, which hide whatever it superseded."""
        self._next_id = int(state[0]) % SEGMENT_IDS
        for run, objects, live_bytes in state[1]:
            self._append(Segment(Run.restored(run), next(blobs), int(objects), int(live_bytes)))
        for number in range(self.index.partition_count):
            self.index.load(number, next(blobs))

    def _append(self, segment: Segment) -> None:
        self.segments[self._next_id] = segment
        self._next_id = (self._next_id + 1) % SEGMENT_IDS
        self.page_count += segment.run.page_count

    def _pages(self, segment_id: int, low: int, high: int) -> Iterator[Page]:
        segment = self.segments.get(segment_id)
        if segment is None:
            raise Unreadable
        for number in fences.pages_of(segment.fences, low, high):
            page = segment.run.page(self._storage, segment.run.starts[0] + number)
            if page is None:
                raise Unreadable
            yield page
