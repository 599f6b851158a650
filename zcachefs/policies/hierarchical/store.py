"""Buffers, log and sets as one store: lookups, the writers' pace, GC's questions and recovery."""

import json
import math
from array import array
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice, repeat

from zcachefs.concurrency.fibers import gather
from zcachefs.gc.owner import Verdict
from zcachefs.policies.catalog import Stamped
from zcachefs.policies.hashes import part_of
from zcachefs.policies.hierarchical.log import Log, Segment, Unreadable
from zcachefs.policies.hierarchical.mover import Mover
from zcachefs.policies.hierarchical.sets import Sets
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.hierarchical.stamps import Stamps
from zcachefs.policies.protocol import BuffersFull, Environment, Recovered, StoreStats
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.small.buffers import HIT, SHADOWS, Batch
from zcachefs.policies.small.census import Recount
from zcachefs.policies.small.packing import read_packed, slices_of, write_packed
from zcachefs.policies.small.pages import Page
from zcachefs.policies.small.runs import Run, fresh_runs
from zcachefs.policies.small.steps import finished
from zcachefs.policies.small.store import BufferedStore
from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.checkpoint import Section, Unhurried, to_json
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.zmap import Region

_LEAST_SEGMENTS, _MOST_SEGMENTS = 16, 12_000
_SEGMENT_BYTES = 2 * MIB
"""Where that makes neither too few nor too many. Writers may have to wait for one."""
_READMITTED_BYTES = 64 * KIB
"""Of a batch, beyond what clients may fill."""
_CLEANING_ZONES = 3
"""Beyond their share, for the sets while one of their zones is being cleaned."""
_HOPELESS_SHARE = 0.985
"""A zone this live is reclaimed only when space has run out, and moving it would gain nothing."""
_LAST_RESORT = 1e18
"""Within its share, the store gives a zone up only if the region store has none to give."""
_SETS_AT_ONCE = 64
_READ_ATTEMPTS = 8
_PROBES = 32
_STAMP = 1
"""For listings. All objects have the same, since any set may be the next to evict."""


class HierarchicalStore(BufferedStore):
    def __init__(self, env: Environment) -> None:
        self._shape = shape = Shape.of(env.storage.device.geometry, env.options)
        self.large_share = shape.large_share
        self._log = Log(env, shape)
        self._sets = Sets(env, shape)
        super().__init__(env)
        self._batches += [self._new_batch(), self._new_batch()]
        self._mover = Mover(
            env,
            self._log,
            self._sets,
            self._voids,
            self._dropped_spaces,
            self._note_change,
            self._readmit,
        )
        self._allowed_bytes = math.inf
        """Of `_written_bytes`, until more work has been done."""
        self._is_stopping = False
        self._changes = 0
        """Tells a reader that its key may have moved past it."""

    def flush(self, *, stop: bool) -> None:
        self._is_stopping = stop
        while stop and any(batch.count for batch in self._batches):
            self._batches[0].exposed = True
            self._write_segment()

    def drop_space(self, space: int) -> None:
        super().drop_space(space)
        self._log.census.drop_space(space)

    def fit(self) -> None:
        """On a full disk the log takes up to half. The sets cannot be made fewer, so only the first
        of them take objects."""
        super().fit()
        capacity_bytes = self._storage.capacity_bytes
        log_pages = self._log_pages(capacity_bytes)
        self._log.most_pages = log_pages + self._batch_bytes // PAGE_BYTES
        whole_bytes = self._whole_bytes - self._shape.log_pages * PAGE_BYTES
        self._mover.sets_share = (capacity_bytes - log_pages * PAGE_BYTES) / whole_bytes

    def reserve_bytes(self) -> int:
        return self._shape.lanes * self._storage.zones.capacity

    def is_over_share(self) -> bool:
        """The store cleans its own zones, so only on a full disk, or if they lie in many pieces."""
        share, sizes = self._mover.sets_share, self._storage.zones
        most_zones = self._shape.set_zones * share * sizes.whole_capacity / sizes.capacity
        most_zones += _CLEANING_ZONES * (share >= 1)
        if len(self._sets.by_region) <= most_zones:
            return False
        return len(self._sets.by_zone()) > most_zones or self._sets.is_short_of_slots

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
        slot = self._sets.by_region.get(region.id)
        if slot and slot.pages * PAGE_BYTES <= _HOPELESS_SHARE * self._storage.zones.capacity:
            finished(self._mover.move_out(slot))
        return Verdict.DROP

    def forget(self, region: Region) -> None:
        if slot := self._sets.by_region.get(region.id):
            self._sets.forget(slot)
            self._env.catalog.note_loss(_STAMP)

    def snapshot_bytes(self) -> int:
        buffered = self._voids.entry_count + sum(batch.count for batch in self._batches)
        return self._sets.index.memory_bytes + self._log.snapshot_bytes + 16 * buffered

    def snapshot(self, *, stop: bool) -> Section:
        log, log_blobs = self._log.snapshot()
        state = to_json({"log": log, "sets": self._sets.state(), "is_sparse": True})
        return Unhurried([state, self._dump_voids()], log_blobs, self._sets.blobs())

    def restore(self, section: Iterator[bytes], recovered: Recovered) -> None:
        state = json.loads(next(section))
        is_format_1 = "is_sparse" not in state
        self._load_voids(next(section), recovered)
        replaced = (key_hash for _, key_hash, _ in recovered.invalidations)
        self._log.restore(state["log"], section, replaced, is_format_1)
        self._sets.restore(state["sets"], section, is_format_1)
        stamps = Stamps(recovered.invalidations, self._shape.subsets)
        self._sets.catch_up(recovered, stamps, self._voids)
        rewritten = stamps.rewritten_sets()
        self._log.catch_up(rewritten)
        for run in fresh_runs(self._storage, recovered):
            self._recover_segment(run, recovered, rewritten)
        self._lift_needless_voids(self._may_hold)

    def stats(self) -> StoreStats:
        log, sets = self._log, self._sets
        in_sets = sets.counts(sum(each.hidden for each in log.segments.values()))
        counts = [batch.unexpired(self._env.now_ms) for batch in self._batches]
        counts += [(each.objects, each.live_bytes) for each in log.segments.values()]
        objects, live_bytes = map(sum, zip(in_sets, *counts, strict=True))
        details = {
            "sets": self._shape.set_count,
            "log_index_bytes": log.memory_bytes,
            "full_set_index_bytes": self._shape.address_bytes,
        }
        index_bytes = log.memory_bytes + sets.memory_bytes + self._voids.memory_bytes
        return StoreStats(max(objects, 0), max(live_bytes, 0), index_bytes, details)

    def occupancy(self, region: Region) -> tuple[int, int]:
        if slot := self._sets.by_region.get(region.id):
            return slot.pages * PAGE_BYTES, 0
        return region.length, 0

    def _size_for(self, capacity_bytes: int) -> int:
        log_pages = self._log_pages(capacity_bytes)
        most_bytes = max(log_pages // _LEAST_SEGMENTS, 4) * PAGE_BYTES
        wanted_bytes = max(_SEGMENT_BYTES, log_pages * PAGE_BYTES // _MOST_SEGMENTS)
        zone_bytes = self._shape.zone_pages * PAGE_BYTES
        return min(self._env.ram_bytes // 3, wanted_bytes, most_bytes, zone_bytes // 3)

    def _is_due(self) -> bool:
        return self._batches[0].exposed or self._mover.has_work or self._allowed_bytes < math.inf

    def _work(self) -> None:
        """Each step lets writers add as much as migration has made up for, or one record."""
        has_room = (
            self._room_bytes() > -self._storage.zones.capacity and not self._log.is_out_of_ids
        )
        if self._batches[0].exposed and (has_room or not self._mover.has_work):
            self._thin_out(self._batches[0])
            self._write_segment()
        elif self._mover.has_work:
            self._mover.work()
        room_bytes = max(self._room_bytes(), 0) if self._mover.has_work else math.inf
        self._allowed_bytes = self._written_bytes + room_bytes

    def _room_bytes(self) -> int:
        log = self._log
        excess_bytes = (log.page_count - log.most_pages) * PAGE_BYTES - self._mover.migrated_bytes
        return 2 * self._batch_bytes - excess_bytes - sum([batch.end for batch in self._batches])

    def _runs(self) -> Iterator[Run]:
        return (segment.run for segment in self._log.segments.values())

    def _log_pages(self, capacity_bytes: int) -> int:
        return min(self._shape.log_pages, capacity_bytes // 2 // PAGE_BYTES)

    def _batch_for(self, record: Record) -> Batch:
        if self._written_bytes > self._allowed_bytes and not record.flags & TOMBSTONE:
            raise BuffersFull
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
        if self._log.index.segments(record.key_hash, False):
            self._log.census.note_write(record.key_hash)
            return True
        return bool(self._sets.index.holders(record.key_hash))

    def _may_hold(self, key_hash: int) -> bool:
        return bool(self._sets.index.holders(key_hash) or self._log.index.segments(key_hash, False))

    def _find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        for _ in range(_READ_ATTEMPTS):
            changes = self._changes
            try:
                record = (
                    self._buffers.find(space, key_hash, name, use)
                    or self._log.find(space, key_hash, name, use)
                    or self._sets.find(space, key_hash, name, use)
                )
            except Unreadable:
                record = None
            if changes == self._changes:
                return record
        return None

    def _surveyed(self) -> Iterator[Stamped]:
        """In the direction in which objects move."""
        hasher, segments_of = self._env.hasher, self._log.index.segments
        is_whole = all(
            each.run.is_whole(self._storage) for each in list(self._log.segments.values())
        )
        stamp = _STAMP if is_whole else 0
        for segment_id, segment in list(self._log.segments.items()):
            for page in segment.run.pages(self._storage):
                for each in page.records(hasher):
                    yield each, stamp if segment_id in segments_of(each.key_hash, False) else 0
        written = self._sets.index.written_sets()
        while numbers := list(islice(written, _SETS_AT_ONCE)):  # Their pages are scattered.
            for number, pages in zip(numbers, gather(self._pages_of_set, numbers), strict=True):
                is_in_doubt = pages[0] is None and self._sets.index.hides(number)
                for page in filter(None, pages):
                    yield from zip(page.records(hasher), repeat(0 if is_in_doubt else stamp))

    def _pages_of_set(self, number: int) -> list[Page | None]:
        subsets = range(number * self._shape.subsets, (number + 1) * self._shape.subsets)
        while True:
            changes = self._changes
            pages = [self._sets.page_of(subset) for subset in subsets]
            if changes == self._changes:
                return pages

    def _new_batch(self) -> Batch:
        batch = Batch(self._batch_bytes + _READMITTED_BYTES, self._batch_bytes // 256)
        batch.limit_bytes = self._batch_bytes
        return batch

    def _note_change(self) -> None:
        self._changes += 1
        self._env.catalog.note_loss(_STAMP)

    def _thin_out(self, batch: Batch) -> None:
        """Kangaroo's admission to the log. It spares what was read or may hide an old version."""
        probability, random = self._env.options["admit"], self._env.random.random
        for records in slices_of(batch) if probability < 1 and self._sets.is_full else ():
            with self._env.lock:
                for record in records:
                    now = self._buffers.find(record.space, record.key_hash, record.name)
                    if now and not now.flags & (SHADOWS | HIT) and random() >= probability:
                        self._buffers.discard(record)
                        self._env.counters.departed["evicted"] += 1

    def _write_segment(self) -> None:
        batch = self._batches[0]
        hidden = self._hidden_by(array("Q", batch.shadows())[::2])
        contents = finished(write_packed(self._env, batch))
        with self._env.lock:
            segment = Segment(
                contents.run, contents.fences, batch.objects, batch.object_bytes, hidden
            )
            self._add_to_log(segment, contents.hashes, chain.from_iterable(slices_of(batch)))
            del self._batches[0]
            self._turn_over()

    def _recover_segment(
        self, run: Run, recovered: Recovered, rewritten: Mapping[int, int]
    ) -> None:
        recount, waiting, shadows = Recount(self._voids), array("Q"), array("Q")

        def visit(records: list[Record]) -> None:
            stamps = (rewritten.get(part_of(r.key_hash, self._shape.set_count), 0) for r in records)
            left = [
                each for each, stamp in zip(records, stamps, strict=True) if stamp <= run.serial
            ]
            self._voids.add_overtaken(left, recovered)
            recount.add(left)
            waiting.extend([each.key_hash for each in left])
            shadows.extend([each.key_hash for each in left if each.flags & SHADOWS])
            self._voids.lift_for(records)

        fences = read_packed(self._env, run, visit).fences
        counts = recount.objects, recount.live_bytes, self._hidden_by(shadows)
        self._add_to_log(Segment(run, fences, *counts), waiting, recount.sample)

    def _add_to_log(self, segment: Segment, hashes: "array[int]", sample: Iterable[Record]) -> None:
        in_log = sum([each.objects for each in self._log.segments.values()])
        self._log.census.watch(segment, sample, in_log + self._sets.counts()[0])
        self._log.add(segment, hashes)

    def _hidden_by(self, hashes: Iterable[int]) -> int:
        """About how many objects in the sets these are the first to replace, by a few lookups."""
        suspects = [each for each in hashes if not self._log.index.segments(each, False)]
        sample = suspects[:: len(suspects) // _PROBES + 1]
        return round(len(suspects) * sum(map(self._sets.has_object, sample)) / max(len(sample), 1))

    def _readmit(self, record: Record) -> bool:
        """One that is leaving the log or its set. Lock held.

        Nothing writes the buffers after a stop's flush, so it then counts as evicted.
        """
        if self._is_stopping or self._is_superseded(record):
            return False
        front = self._batches[0]
        front.exposed = front.exposed or not front.fits(record)
        batch = self._batches[-1] if front.exposed else front
        if fits := batch.fits(record, _READMITTED_BYTES):
            record.flags = 0
            self._buffers.put(record, batch)
            self._env.catalog.note(record)
        return fits
