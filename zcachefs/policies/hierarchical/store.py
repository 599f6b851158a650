"""Buffers, log and sets as one store: lookups, migration, GC's questions and recovery."""

import json
import math
from collections.abc import Iterator
from itertools import chain, repeat

from zcachefs.concurrency.fibers import gather
from zcachefs.gc.owner import Verdict
from zcachefs.policies.catalog import Stamped
from zcachefs.policies.hierarchical.log import Log, Segment, Unreadable, Waiting
from zcachefs.policies.hierarchical.packer import Packer
from zcachefs.policies.hierarchical.sets import COPIED, Sets, Slot
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.protocol import BuffersFull, Environment, Recovered, StoreStats
from zcachefs.policies.records import STORE_SPACE, TOMBSTONE, Record
from zcachefs.policies.small.buffers import HIT, SHADOWS, Batch
from zcachefs.policies.small.packing import read_packed, slices_of, write_packed
from zcachefs.policies.small.pages import PAYLOAD_BYTES, Page
from zcachefs.policies.small.runs import Run, fresh_runs
from zcachefs.policies.small.steps import finished
from zcachefs.policies.small.store import BufferedStore
from zcachefs.zstorage.checkpoint import Section, decoding, to_json
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.zmap import Region

_LEAST_SEGMENTS = 16
_PAGES_A_WRITE = 64
_FULL_SHARE = 0.8
"""Of the sets' bytes. Below it, admission and the threshold let everything through."""
_HOPELESS_SHARE = 0.985
"""A zone this live is reclaimed only when space has run out, and moving it would gain nothing."""
_LAST_RESORT = 1e18
"""Within its share, the store gives a zone up only if the region store has none to give."""
_SETS_AT_ONCE = 64
_READ_ATTEMPTS = 8
_SHRUNK_FILL = 0.7
_STAMP = 1
"""For listings. All objects have the same, since any set may be the next to evict."""


class HierarchicalStore(BufferedStore):
    def __init__(self, env: Environment) -> None:
        geometry = env.storage.device.geometry
        self._shape = shape = Shape.of(geometry, env.options)
        self.large_share = shape.large_share
        self._log = Log(env, shape)
        self._sets = Sets(env, shape)
        super().__init__(env)
        self._batches += [self._new_batch(), self._new_batch()]
        self._pages_a_write = min(_PAGES_A_WRITE, geometry.zone_capacity // PAGE_BYTES // 2)
        self._migration: Iterator[None] | None = None
        self._sets_share = 1.0
        self._changes = 0
        """Tells a reader that its key may have moved past it."""

    def flush(self, *, stop: bool) -> None:
        while stop and any(batch.count for batch in self._batches):
            self._batches[0].exposed = True
            self._write_segment()

    def fit(self) -> None:
        """On a full disk the log takes up to half. The sets cannot be made fewer, so only the first
        of them take objects."""
        super().fit()
        capacity_bytes = self._storage.capacity_bytes
        self._log.most_pages = self._log_pages(capacity_bytes)
        left_bytes = capacity_bytes - self._log.most_pages * PAGE_BYTES
        self._sets_share = left_bytes / (self._whole_bytes - self._shape.log_pages * PAGE_BYTES)

    def reserve_bytes(self) -> int:
        return self._shape.lanes * self._storage.zones.capacity

    def is_over_share(self) -> bool:
        slots, sizes = self._sets.by_region, self._storage.zones
        most_zones = (
            self._shape.set_zones * self._sets_share * sizes.whole_capacity / sizes.capacity
        )
        if len(slots) <= most_zones:
            return False
        zones = {region.zone for region in map(self._storage.zmap.get, slots) if region}
        return len(zones) > most_zones or self._sets.is_short_of_slots

    def appraise(self, zones: list[list[Region]]) -> list[float]:
        in_log = {region for each in self._log.segments.values() for region in each.run.regions}
        over, costs = self.is_over_share(), []
        for zone in zones:
            slots = [slot for each in zone if (slot := self._sets.by_region.get(each.id))]
            live_share = (
                sum(slot.pages for slot in slots) * PAGE_BYTES / self._storage.zones.capacity
            )
            if any(region.id in in_log for region in zone):
                costs.append(3 * _LAST_RESORT)
            elif over and slots:
                costs.append(live_share - 2)
            else:
                costs.append(_LAST_RESORT * (1 + live_share) if live_share else 0.0)
        return costs

    def reclaim(self, region: Region) -> Verdict:
        """Kangaroo copies the live sets. Under nest packing each takes its waiting objects."""
        slot = self._sets.by_region.get(region.id)
        if not slot or slot.pages * PAGE_BYTES > _HOPELESS_SHARE * self._storage.zones.capacity:
            return Verdict.DROP
        packer, sets_in_use = self._packer(), self._sets_in_use()
        for page in self._sets.live_pages(slot):
            if (number := page.number // self._shape.lanes) >= sets_in_use:
                continue
            # A merge writes two pages for the one that it frees, so it needs zones to spare.
            may_nest = self._shape.nests and len(self._storage.zones.empty) > self._shape.lanes
            if may_nest and self._log.index.entries(number):
                packer.rewrite(number, self._log.waiting(number), page)
            else:
                packer.copy(page)
            if len(packer.updates) >= self._pages_a_write:
                packer.finish("gc", self._note_change)
                packer = self._packer()
        packer.finish("gc", self._note_change)
        return Verdict.DROP

    def forget(self, region: Region) -> None:
        if slot := self._sets.by_region.get(region.id):
            self._sets.forget(slot)
            self._env.catalog.note_loss(_STAMP)

    def snapshot_bytes(self) -> int:
        buffered = self._voids.entry_count + sum(batch.count for batch in self._batches)
        return len(self._sets.index.data) + self._log.index.memory_bytes + 16 * buffered

    def snapshot(self, *, stop: bool) -> Section:
        state = to_json({"log": self._log.state(), "sets": self._sets.state()})
        return chain([state, self._dump_voids()], self._log.blobs(), self._sets.blobs())

    def restore(self, section: Iterator[bytes], recovered: Recovered) -> None:
        with decoding("the log and the sets"):
            state = json.loads(next(section))
            self._load_voids(next(section), recovered)
            self._log.restore(state["log"], section)
            self._sets.restore(state["sets"], section)
            self._sets.catch_up(recovered, self._voids)
            for run in fresh_runs(self._storage, recovered):
                self._log.add(read_packed(self._env, run, self._voids.lift_for))
            for space, key, stamp in recovered.invalidations:
                if space == STORE_SPACE and key < COPIED:
                    self._log.consume_before(key // self._shape.lanes, stamp)
        for key_hash, version in self._each_void():
            if not self._may_hold(key_hash):
                self._voids.lift(key_hash, version)

    def stats(self) -> StoreStats:
        log, sets = self._log, self._sets
        parts: list[Batch | Segment | Slot] = [*self._batches, *log.segments.values()]
        parts += sets.by_region.values()
        objects, live_bytes = sum(p.objects for p in parts), sum(p.live_bytes for p in parts)
        details = {
            "sets": self._shape.set_count,
            "log_index_bytes": log.memory_bytes,
            "set_index_bytes": sets.address_bytes,
        }
        index_bytes = log.memory_bytes + sets.memory_bytes + self._voids.memory_bytes
        return StoreStats(max(objects, 0), max(live_bytes, 0), index_bytes, details)

    def occupancy(self, region: Region) -> tuple[int, int]:
        if slot := self._sets.by_region.get(region.id):
            return slot.pages * PAGE_BYTES, 0
        return region.length, 0

    def _size_for(self, capacity_bytes: int) -> int:
        segment_bytes = max(self._log_pages(capacity_bytes) // _LEAST_SEGMENTS, 4) * PAGE_BYTES
        zone_bytes = self._storage.device.geometry.zone_capacity
        return min(self._env.ram_bytes // 3, segment_bytes, zone_bytes // 3)

    def _is_due(self) -> bool:
        return self._batches[0].exposed or self._migration is not None

    def _work(self) -> None:
        """Migrating as late as possible lets the most objects gather for each set."""
        if self._migration is None and not self._log.is_over:
            self._thin_out(self._batches[0])
            self._write_segment()
            return
        migration, self._migration = self._migration or self._migrate(), None
        for _ in migration:  # If it fails it starts afresh.
            self._migration = migration
            break

    def _runs(self) -> Iterator[Run]:
        return (segment.run for segment in self._log.segments.values())

    def _log_pages(self, capacity_bytes: int) -> int:
        return min(self._shape.log_pages, capacity_bytes // 2 // PAGE_BYTES)

    def _sets_in_use(self) -> float:
        share = self._sets_share
        return self._shape.set_count * (share * _SHRUNK_FILL if share < 1 else 1)

    def _batch_for(self, record: Record) -> Batch:
        if self._backlog:
            raise BuffersFull
        front, rear = self._batches
        if not front.exposed and not front.fits(record):
            front.exposed = True
            self._env.wake()
        if front.exposed and not rear.fits(record):
            raise BuffersFull
        return rear if front.exposed else front

    def _on_flash(self, record: Record) -> bool:
        return self._may_hold(record.key_hash)

    def _may_hold(self, key_hash: int) -> bool:
        lanes, locate = self._shape.lanes, self._sets.index.locate
        hot = self._log.index.set_of(key_hash) * lanes
        in_sets = locate(hot, key_hash) or locate(hot + lanes - 1, key_hash)
        return bool(in_sets or self._log.index.segments(key_hash, False))

    def _find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        for _ in range(_READ_ATTEMPTS):
            changes = self._changes
            try:
                record = (
                    self._buffers.find(space, key_hash, name, use)
                    or self._log.find(space, key_hash, name, use)
                    or self._find_in_sets(space, key_hash, name, use)
                )
            except Unreadable:
                record = None
            if changes == self._changes:
                return record
        return None

    def _find_in_sets(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        sets, hot = self._sets, self._log.index.set_of(key_hash) * self._shape.lanes
        for subset in range(hot, hot + self._shape.lanes):
            address = sets.index.locate(subset, key_hash)
            page = sets.page_at(subset, address) if address else None
            if page and (found := page.find(space, name)):
                if use:
                    sets.index.note_hit(subset, found[1])
                return found[0]
        return None

    def _surveyed(self) -> Iterator[Stamped]:
        """In the direction in which objects move."""
        hasher, lanes, segments_of = self._env.hasher, self._shape.lanes, self._log.index.segments
        is_whole = all(
            each.run.is_whole(self._storage) for each in list(self._log.segments.values())
        )
        stamp = _STAMP if is_whole else 0
        for segment_id, segment in list(self._log.segments.items()):
            for page in segment.run.pages(self._storage):
                for each in page.records(hasher):
                    yield each, stamp if segment_id in segments_of(each.key_hash, False) else 0
        subsets = range(self._shape.set_count * lanes)
        for first in subsets[:: _SETS_AT_ONCE * lanes]:  # Their pages are scattered.
            hots = list(subsets[first : first + _SETS_AT_ONCE * lanes : lanes])
            for page in chain.from_iterable(gather(self._pages_of_set, hots)):
                yield from zip(page.records(hasher), repeat(stamp))

    def _pages_of_set(self, hot: int) -> list[Page]:
        while True:
            changes = self._changes
            pages = [self._sets.page_of(subset) for subset in range(hot, hot + self._shape.lanes)]
            if changes == self._changes:
                return list(filter(None, pages))

    def _new_batch(self) -> Batch:
        return Batch(self._batch_bytes, self._batch_bytes // 256)

    def _packer(self) -> Packer:
        return Packer(self._env, self._shape, self._log, self._sets, self._voids)

    def _note_change(self) -> None:
        self._changes += 1
        self._env.catalog.note_loss(_STAMP)

    def _is_full(self) -> bool:
        live_bytes = sum(slot.live_bytes for slot in self._sets.by_region.values())
        return live_bytes > _FULL_SHARE * self._shape.set_count * self._shape.lanes * PAYLOAD_BYTES

    def _thin_out(self, batch: Batch) -> None:
        """Kangaroo's admission to the log. It spares what was read or may hide an old version."""
        probability, random = self._env.options["admit"], self._env.random.random
        for records in slices_of(batch) if probability < 1 and self._is_full() else ():
            with self._env.lock:
                for record in records:
                    now = self._buffers.find(record.space, record.key_hash, record.name)
                    if now and not now.flags & (SHADOWS | HIT) and random() >= probability:
                        self._buffers.discard(record)
                        self._env.counters.departed["evicted"] += 1

    def _write_segment(self) -> None:
        contents = finished(write_packed(self._env, self._batches[0]))
        with self._env.lock:
            self._log.add(contents)
            del self._batches[0]
            self._turn_over()

    def _migrate(self) -> Iterator[None]:
        """Move the oldest segments' objects to their sets. Pauses after each write."""
        log, packer = self._log, self._packer()
        oldest = log.oldest()
        threshold = self._shape.threshold if self._is_full() else 1
        sets_in_use = self._sets_in_use()
        for partition in range(log.index.partition_count):
            for number in log.index.sets_in(partition, *oldest):
                waiting = log.waiting(number)
                least = threshold if number < sets_in_use else math.inf
                if self._must_rewrite(number, waiting, least, packer):
                    packer.rewrite(number, waiting)
                else:
                    self._readmit(waiting)
                if len(packer.updates) >= self._pages_a_write:
                    packer.finish("data", self._note_change)
                    yield
                    packer = self._packer()
        packer.finish("data", self._note_change)
        with self._env.lock:
            self._note_change()
            log.drop(*oldest)
            self._note_change()

    def _must_rewrite(
        self, number: int, waiting: Waiting, threshold: float, packer: Packer
    ) -> bool:
        """Below the threshold too, if dropping a record would uncover an older version."""
        if len(waiting.sources) >= threshold or waiting.lost_tags:
            return True
        hot = number * self._shape.lanes
        subsets = range(hot, hot + self._shape.lanes)
        return any(packer.may_hold(subset, waiting.records) for subset in subsets)

    def _readmit(self, waiting: Waiting) -> None:
        for record in waiting.records:
            if record.flags & HIT and not record.flags & TOMBSTONE:
                with self._env.lock:
                    batch = self._batches[self._batches[0].exposed]
                    if (
                        not self._buffers.find(record.space, record.key_hash, record.name)
                        and not self._voids.covers(record.key_hash, record.version)
                        and batch.fits(record)
                    ):
                        record.flags = 0
                        self._buffers.put(record, batch)
                        self._env.catalog.note(record)
