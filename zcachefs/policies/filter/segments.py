"""The flash side: segments in a FIFO, and the tables that find their objects.

A table cannot be resized, since it holds no keys. When one no longer suits, later segments get a
new one, and the old goes with its last segment.
"""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from zcachefs.policies.catalog import Stamped
from zcachefs.policies.filter.choices import HASH_FUNCTIONS, Choices, page_of
from zcachefs.policies.filter.witnesses import Witnesses
from zcachefs.policies.protocol import Environment, Recovered
from zcachefs.policies.records import Record
from zcachefs.policies.small import ribbon
from zcachefs.policies.small.buffers import SHADOWS
from zcachefs.policies.small.pages import PAYLOAD_BYTES, Page
from zcachefs.policies.small.runs import BYTES_A_REGION, Run, RunWriter, scan_region
from zcachefs.policies.small.steps import finished
from zcachefs.policies.small.voids import Voids
from zcachefs.zstorage.device import PAGE_BYTES

_FILTER_BITS = 9
_LOAD, _MOST_LOAD = 0.88, 0.95
_LOSSLESS_LOAD = 0.8
"""Beyond it, some keys find both buckets full. The limit until the device is about as full."""
_FIRST_TABLE_SEGMENTS = 128
_GROWTH = 8
_OFFERED_SHARE = 1.03
"""Of a segment's room: with a few more on offer than fit, some are there to fill the gaps."""
_RECENT_OBJECTS = 1024
_BYTES_A_SEGMENT = 550
_BLOB_BYTES = 1 << 16


@dataclass(slots=True, eq=False)
class Segment:
    run: Run
    page_count: int
    bytes_an_object: float
    objects: int = 0
    number: int = 0
    witnesses: Witnesses = field(default_factory=Witnesses)


@dataclass(slots=True, eq=False)
class Table:
    choices: Choices
    segments: dict[int, Segment] = field(default_factory=dict)


Place = tuple[Table, int, Segment, int]
"""With the slot and the page's number."""


class Segments:
    def __init__(self, env: Environment, usable_bytes: int) -> None:
        self._usable_bytes = usable_bytes
        self._env = env
        self._storage = env.storage
        self.tables: tuple[Table, ...] = ()
        """Newest first."""
        self.by_region: dict[int, tuple[Table, Segment]] = {}
        """Oldest first."""
        self.written_bytes = self.filled_bytes = 0
        self.hot_share = 0.0
        """Of the objects that left flash lately."""

    def __iter__(self) -> Iterator[Segment]:
        return iter([each for table in self.tables for each in list(table.segments.values())])

    @property
    def memory_bytes(self) -> int:
        return len(self.by_region) * BYTES_A_REGION + sum(
            len(table.choices.data)
            + sum(
                8 + (len(each) + _BYTES_A_SEGMENT if each else 0) for each in table.choices.filters
            )
            for table in self.tables
        )

    @property
    def oversized_bytes(self) -> int:
        return sum(len(table.choices.data) for table in self.tables if self._is_oversized(table))

    def counts(self) -> tuple[int, int]:
        """About how many objects are alive, and their bytes."""
        now_ms = self._env.now_ms
        alive = [(each.objects * each.witnesses.live_share(now_ms), each) for each in self]
        live_bytes = sum(objects * each.bytes_an_object for objects, each in alive)
        return round(sum(objects for objects, _ in alive)), int(live_bytes)

    def places(self, key_hash: int) -> list[Place]:
        return [
            (table, slot, segment, page_of(key_hash, hash_id, segment.page_count))
            for table in self.tables
            for slot, number, hash_id in table.choices.candidates(key_hash)
            if (segment := table.segments.get(number))
        ]

    def find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        """No more than one version of a key has an entry, so the order does not matter."""
        for table, slot, segment, number in self.places(key_hash):
            page = segment.run.page(self._storage, number)
            if page and (found := page.find(space, name)):
                if use:
                    table.choices.touch(slot)
                return found[0]
        return None

    def invalidate(self, key_hash: int, version: int) -> bool:
        """Clear the entries of a key's older versions. False if a page could not be read."""
        complete = True
        for table, slot, segment, number in self.places(key_hash):
            page = segment.run.page(self._storage, number)
            complete &= page is not None
            found = page.records(self._env.hasher, key_hash, key_hash) if page else []
            if any(record.version < version for record in found):
                self._clear(table, slot, segment)
        return complete

    def write(self, records: list[Record], *, is_early: bool) -> list[Record]:
        """Write a segment of the records, which come best first. Returns those to offer again."""
        total_bytes = sum(record.size_bytes for record in records)
        page_count = max(int(total_bytes / _OFFERED_SHARE / PAYLOAD_BYTES), HASH_FUNCTIONS)
        best = len(records) * page_count * PAYLOAD_BYTES // max(total_bytes, 1)
        records = sorted(records[:best], key=lambda each: -each.size_bytes) + records[best:]
        table, number = self._room_for(len(records), page_count, is_odd=is_early)
        outcomes = table.choices.place(records, number, page_count, PAYLOAD_BYTES)
        pages: list[list[Record]] = [[] for _ in range(page_count)]
        for record, outcome in zip(records, outcomes, strict=True):
            if outcome >= 0:
                pages[outcome].append(record)
        try:
            with RunWriter(self._env) as writer:
                for page in pages:
                    writer.add(page, note=page_count)
        except BaseException:
            table.choices.census()
            raise
        placed = [record for page in pages for record in page]
        size_bytes = sum(record.size_bytes for record in placed)
        self.written_bytes += page_count * PAGE_BYTES
        self.filled_bytes += size_bytes
        segment = Segment(writer.run, page_count, size_bytes / max(len(placed), 1), len(placed))
        segment.witnesses = Witnesses.of(placed)
        self._publish(table, number, segment, array("Q", [each.key_hash for each in placed]))
        for each in self.tables:
            each.choices.cool(int(each.choices.count * self._env.options["hot"]))
        return [each for each, at in zip(records, outcomes, strict=True) if at < 0]

    def evacuate(self, region_id: int) -> Iterator[tuple[Record, bool]]:
        """Clear the entries of a region's records, and give each with whether it was hot."""
        table, segment = self.by_region[region_id]
        for _, page in scan_region(self._storage, region_id):
            for record in page.records(self._env.hasher):
                if (slot := self._slot_of(record, table, segment, page)) is not None:
                    was_hot = self._clear(table, slot, segment)
                    self.hot_share += (was_hot - self.hot_share) / _RECENT_OBJECTS
                    yield record, was_hot

    def forget(self, region_id: int) -> None:
        table, segment = self.by_region.pop(region_id)
        if not any(each in self.by_region for each in segment.run.regions):
            table.choices.filters[segment.number] = None
            del table.segments[segment.number]
            if segment.objects:
                table.choices.census()
            self.tables = tuple(each for each in self.tables if each.segments)

    def state(self) -> list[Any]:
        return [
            (
                table.choices.bucket_count,
                table.choices.segment_bits,
                [
                    (s.number, s.run.state(), s.page_count, s.bytes_an_object, *s.witnesses.state())
                    for s in table.segments.values()
                ],
            )
            for table in self.tables
        ]

    def blobs(self) -> Iterator[bytes]:
        for table in self.tables:
            yield from (table.choices.filters[number] or b"" for number in table.segments)
            for at in range(0, len(table.choices.data), _BLOB_BYTES):
                yield bytes(table.choices.data[at : at + _BLOB_BYTES])

    def restore(self, state: list[Any], blobs: Iterator[bytes]) -> None:
        for bucket_count, segment_bits, segments in state:
            if bucket_count * (segment_bits + 1) > self._storage.device.geometry.size_bytes:
                raise ValueError("a table is larger than the device that it was saved on")
            table = Table(Choices(bucket_count, segment_bits))
            for number, run, page_count, size, *witnesses in segments:
                segment = Segment(Run.restored(run), int(page_count), float(size), 0, int(number))
                segment.witnesses = Witnesses(witnesses)
                its_filter = next(blobs)
                if any(map(self._storage.zmap.get, segment.run.regions)):
                    self._link(table, segment, its_filter)
            for at in range(0, len(table.choices.data), _BLOB_BYTES):
                table.choices.data[at : at + _BLOB_BYTES] = next(blobs)
            counts = table.choices.census()
            for segment in table.segments.values():
                segment.objects = counts[segment.number]
            self.tables += (table,)
        self.by_region = dict(sorted(self.by_region.items()))

    def rebuild(self, run: Run, recovered: Recovered, voids: Voids) -> None:
        """Index a segment written since the checkpoint. What it supersedes goes to the voids."""
        hashes, numbers, size_bytes, page_count = array("Q"), array("L"), 0, 0
        sample: list[Record] = []
        for page in run.pages(self._storage):
            size_bytes, page_count = size_bytes + page.used_bytes, page.note
            records = page.records(self._env.hasher)
            sample = sample or records
            voids.add_overtaken(records, recovered)
            for record in records:
                hashes.append(record.key_hash)
                numbers.append(page.number)
                if record.flags & SHADOWS:
                    voids.add(record.key_hash, record.version)
        if not hashes or not page_count:
            return
        table, number = self._room_for(len(hashes), page_count, is_odd=True)
        objects = sum(
            table.choices.insert(each, number, (at - page_of(each, 0, page_count)) % page_count)
            for each, at in zip(hashes, numbers, strict=True)
        )
        segment = Segment(run, page_count, size_bytes / len(hashes), objects)
        segment.witnesses = Witnesses.of(sample)
        self._publish(table, number, segment, hashes)

    def survey(self) -> Iterator[Stamped]:
        """Every record, with its segment's first region if an entry leads to it, or else 0."""
        for table in self.tables:
            for segment in list(table.segments.values()):
                for page in segment.run.pages(self._storage):
                    for record in page.records(self._env.hasher):
                        slot = self._slot_of(record, table, segment, page)
                        yield record, 0 if slot is None else segment.run.regions[0]

    def _slot_of(self, record: Record, table: Table, segment: Segment, page: Page) -> int | None:
        for slot, number, hash_id in table.choices.candidates(record.key_hash):
            at = page_of(record.key_hash, hash_id, segment.page_count)
            if number == segment.number and at == page.number:
                return slot
        return None

    def _clear(self, table: Table, slot: int, segment: Segment) -> bool:
        before = table.choices.count
        was_hot = table.choices.clear(slot)
        segment.objects -= before - table.choices.count
        return was_hot

    def _publish(self, table: Table, number: int, segment: Segment, hashes: "array[int]") -> None:
        segment.number = number
        its_filter = finished(ribbon.build(hashes, _FILTER_BITS, segment.run.serial))
        with self._env.lock:
            self._link(table, segment, its_filter)
            if table not in self.tables:
                self.tables = (table, *self.tables)

    def _link(self, table: Table, segment: Segment, its_filter: bytes) -> None:
        table.segments[segment.number] = segment
        table.choices.filters[segment.number] = its_filter
        for region_id in filter(self._storage.zmap.get, segment.run.regions):
            self.by_region[region_id] = table, segment

    def _is_oversized(self, table: Table) -> bool:
        """It has slots for several times the device, which has shrunk since."""
        least_bytes = min((each.bytes_an_object for each in table.segments.values()), default=0)
        return 8 * table.choices.bucket_count * least_bytes > 3 * self._storage.capacity_bytes

    def _room_for(self, objects: int, page_count: int, *, is_odd: bool) -> tuple[Table, int]:
        """A table and a free number in it. A segment that `is_odd` may be unlike the next."""
        usable_bytes = min(self._usable_bytes, self._storage.capacity_bytes)
        most_segments = usable_bytes // (page_count * PAGE_BYTES) + 1
        held = sum(len(table.segments) for table in self.tables)
        segments = min(most_segments, max(_FIRST_TABLE_SEGMENTS, _GROWTH * held))
        slots = max(segments, 16) * objects / _LOAD
        most_load = _LOSSLESS_LOAD if held < _LOSSLESS_LOAD * most_segments else _MOST_LOAD
        for table in self.tables[:1]:
            choices = table.choices
            free = (n for n in range(1, len(choices.filters)) if n not in table.segments)
            has_room = choices.count + objects <= most_load * 8 * choices.bucket_count
            is_in_scale = 8 * choices.bucket_count < 3 * slots
            suits = is_in_scale or (is_odd and not self._is_oversized(table))
            if has_room and suits and (number := next(free, 0)):
                return table, number
        segment_bits = min(int(2 * segments + 16).bit_length(), 24)
        return Table(Choices(int(slots) // 8 + 1, segment_bits)), 1
