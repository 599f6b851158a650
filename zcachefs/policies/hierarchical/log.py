"""The log: a FIFO of sorted segments, and an index that can enumerate a set."""

from array import array
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

from zcachefs.policies.hashes import hashes_of
from zcachefs.policies.hierarchical.log_index import SEGMENT_IDS, LogIndex
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.small import fences
from zcachefs.policies.small.buffers import HIT
from zcachefs.policies.small.census import Census
from zcachefs.policies.small.expiries import Expiries
from zcachefs.policies.small.pages import Page
from zcachefs.policies.small.runs import BYTES_A_REGION, Run

Name = tuple[int, bytes]
"""A key: its space, and its name there."""

_STEPS_A_LOG = 32
"""Each step of migration scans the index, so with many segments it takes several."""
_BYTES_A_SEGMENT = 450


class Unreadable(Exception):
    """A page that may hold the key is damaged, or has just gone."""


@dataclass(slots=True, eq=False)
class Segment:
    run: Run
    fences: bytes
    objects: int
    """Neither replaced nor moved to their sets. See `Census`."""
    live_bytes: int
    hidden: int = 0
    """About how many objects in the sets its records were the first to replace."""
    watched: int = 0
    expiries: Expiries | None = None
    """For `census.Part`, and always None: an object counts until its set is rewritten."""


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
        self.census = Census()
        self.page_count = 0
        self.most_pages = shape.log_pages

    @property
    def is_over(self) -> bool:
        return self.page_count > self.most_pages or len(self.segments) > SEGMENT_IDS // 2

    @property
    def is_out_of_ids(self) -> bool:
        return len(self.segments) > SEGMENT_IDS * 3 // 4

    @property
    def memory_bytes(self) -> int:
        segments = sum(
            _BYTES_A_SEGMENT + len(each.fences) + BYTES_A_REGION * len(each.run.regions)
            for each in self.segments.values()
        )
        return self.index.memory_bytes + self.census.memory_bytes + segments

    @property
    def snapshot_bytes(self) -> int:
        segments = 100 * len(self.segments) + 2 * self.page_count
        return self.index.entry_bytes + self.census.memory_bytes + segments

    def add(self, segment: Segment, hashes: "array[int]") -> None:
        self.index.add(hashes, self._next_id)
        self._append(segment)

    def find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        for segment_id in self.index.segments(key_hash, use):
            for page in self._pages(segment_id, key_hash, key_hash):
                if found := page.find(space, name):
                    return found[0]
        return None

    def waiting(self, number: int) -> Waiting:
        """A record that was read here or in its buffer has the `HIT` flag."""
        entries, (low, high) = self.index.entries(number), hashes_of(number, self._shape.set_count)
        hits = {(segment_id, tag) for segment_id, tag, hit in entries if hit}
        waiting, newest = Waiting([], set(), []), dict[Name, Record]()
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

    def consume(self, number: int, waiting: Waiting, replaced: list[Name]) -> None:
        """The set has taken what was waiting, in place of its versions of those keys."""
        self.index.remove(number)
        newest = set(waiting.records)
        for segment, record in waiting.sources:
            if record in newest and not record.flags & TOMBSTONE:
                self.census.note_loss(record.key_hash, segment, 0)
        if replaced:
            latest_first = sorted(waiting.sources, key=lambda each: -each[0].run.serial)
            firsts = {(record.space, record.name): segment for segment, record in latest_first}
            for name in replaced:
                firsts[name].hidden -= 1

    def catch_up(self, rewritten: Mapping[int, int]) -> None:
        """After a crash: these sets were written at those stamps, with all that was waiting."""
        before = self.index.counts()
        for number, stamp in rewritten.items():
            ids = {
                segment_id for segment_id, _, _ in self.index.entries(number)
            } & self.segments.keys()
            self.index.remove(number, {at for at in ids if self.segments[at].run.serial < stamp})
        after = self.index.counts()
        for at, segment in self.segments.items():
            left = after[at] / max(before[at], 1) if after[at] < before[at] else 1
            counts = segment.objects, segment.live_bytes, segment.hidden
            segment.objects, segment.live_bytes, segment.hidden = (round(n * left) for n in counts)

    def oldest(self) -> tuple[int, int]:
        """The segments to migrate next: the first, and how many."""
        return next(iter(self.segments)), max(len(self.segments) // _STEPS_A_LOG, 1)

    def oldest_pages(self) -> int:
        return sum(each.run.page_count for each in islice(self.segments.values(), self.oldest()[1]))

    def drop(self, count: int) -> None:
        """The oldest segments. Lock held.

        Their entries stand until now, or the delete of a key that a crash brings back would go
        unrecorded. The next migration purges them.
        """
        self.index.retire(next(iter(self.segments)), count)
        for segment_id in list(islice(self.segments, count)):
            segment = self.segments.pop(segment_id)
            for region_id in segment.run.regions:
                self._storage.drop(region_id)
            self.page_count -= segment.run.page_count
            self._env.counters.departed["evicted"] += max(segment.objects, 0)
        self.census.prune(self.segments.values())

    def snapshot(self) -> tuple[list[Any], Iterator[bytes]]:
        """The index is read as the blobs are, so it may be of a later time than the rest."""
        segments = list(self.segments.values())
        states = [(s.run.state(), s.objects, s.live_bytes, s.hidden) for s in segments]
        blobs = [*(each.fences for each in segments), self.census.dump(segments)]
        partitions = (number.to_bytes(4, "little") + blob for number, blob in self.index.dump())
        first = next(iter(self.segments), self._next_id)
        return [first, states], chain(blobs, partitions, [b""])

    def restore(
        self, state: list[Any], blobs: Iterator[bytes], replaced: Iterable[int], is_format_1: bool
    ) -> None:
        """A segment that has gone keeps its entries, which hide whatever it superseded."""
        self._next_id = int(state[0]) % SEGMENT_IDS
        for run, objects, live_bytes, *hidden in state[1]:
            counts = int(objects), int(live_bytes), int(sum(hidden))
            self._append(Segment(Run.restored(run), next(blobs), *counts))
        if is_format_1:
            for number in range(self.index.partition_count):
                self.index.load(number, next(blobs))
            return
        self.census.load(next(blobs), list(self.segments.values()), replaced)
        while blob := next(blobs):
            self.index.load(int.from_bytes(blob[:4], "little"), blob[4:])
        self.index.retire(self._next_id, max(SEGMENT_IDS - len(self.segments), 0))
        self.index.purge(0, self._shape.set_count)
        self.index.retire(0, 0)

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
