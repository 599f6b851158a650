"""The DRAM tier before the segments: what leaves it, where to, and how it is kept at a stop."""

import json
import math
from collections import deque
from collections.abc import Iterator
from itertools import chain

from zcachefs.gc.owner import Verdict, freshness, oldest_first
from zcachefs.policies.catalog import Stamped
from zcachefs.policies.filter import features
from zcachefs.policies.filter.classifier import Classifier
from zcachefs.policies.filter.features import Evidence
from zcachefs.policies.filter.history import History
from zcachefs.policies.filter.segments import Segments
from zcachefs.policies.protocol import BuffersFull, Environment, Recovered, StoreStats
from zcachefs.policies.records import TOMBSTONE, Record, decode
from zcachefs.policies.small.buffers import HIT, SHADOWS, Batch
from zcachefs.policies.small.packing import slices_of
from zcachefs.policies.small.runs import Run, fresh_runs
from zcachefs.policies.small.store import BufferedStore
from zcachefs.text.units import GIB, KIB
from zcachefs.zstorage.checkpoint import Section, to_json
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.zmap import Region

_TIER_SHARE_OF_RAM, _HISTORY_SHARE, _BUILDING_SHARE = 0.72, 0.05, 0.2
"""The last is of the tier, for building a segment. The rest is for the classifier's samples."""
_DEVICE_BYTES_A_GHOST_BYTE = 128
"""So the history has about as many keys as the device has objects of 256 bytes."""
_SPARSE_SHARE = 0.5
"""Below this share of live bytes the device counts as having room."""
_FALSE_SHADOWS = 0.05
"""The most that the index takes to be on flash, of the keys that are not."""
_MOST_TIER_SHARE_OF_DEVICE = 1 / 6
"""A clean stop saves the tier, so as much of the device is kept empty."""
_LEAST_BATCH_BYTES = 96 * KIB
_LEAST_TIER_BYTES = 128 * KIB


class FilterStore(BufferedStore):
    """The first batch holds the candidates for the next segment; the others are a FIFO."""

    def __init__(self, env: Environment) -> None:
        super().__init__(env)
        self._batches += [self._new_batch(), self._new_batch()]
        tier_bytes = self._batch_count * self._batch_bytes
        self._segments = Segments(env, int(env.storage.capacity_bytes * 0.96) - tier_bytes)
        wanted_bytes = env.storage.capacity_bytes // _DEVICE_BYTES_A_GHOST_BYTE
        history_bytes = min(int(env.ram_bytes * _HISTORY_SHARE), wanted_bytes)
        self._history = History(history_bytes)
        sample_bytes = env.ram_bytes - history_bytes - int(tier_bytes * (1 + _BUILDING_SHARE))
        self._classifier = Classifier(env, sample_bytes, lambda: self._written_bytes)
        self._under_pressure = False

    def put(self, record: Record) -> bool:
        batch = self._batch_for(record)
        must_journal = self._buffers.mark(record, self._on_flash)
        self._buffers.put(record, batch, features.on_write(self._env.clock.now_ms()))
        self._written_bytes += record.size_bytes
        if sample := self._classifier.watched.get(record.key_hash):
            if not sample.is_missed:  # Later reads are of another value.
                self._classifier.watched.pop(record.key_hash, None)
            sample.is_missed = False
        return must_journal

    def note_miss(self, key_hash: int) -> None:
        self._history.note_miss(key_hash)
        if (sample := self._classifier.watched.get(key_hash)) and not sample.is_missed:
            sample.lookups += 1
            sample.is_missed = True

    def drop_space(self, space: int) -> None:
        super().drop_space(space)
        for segment in self._segments:
            segment.witnesses.drop_space(space)

    def flush(self, *, stop: bool) -> None:
        """At a stop the tier goes into the snapshot, as far as a smaller cache has room for it.

        After a resize the rest is written as segments, for which a full disk has no room either.
        """
        is_short = stop and self._storage.capacity_bytes < self._whole_bytes
        while is_short and len(self._batches) > self._batch_count:
            if self._storage.zones.space.limit_bytes is None:
                self._write_early()
            else:
                self._work()

    def reserve_bytes(self) -> int:
        return max(self._batch_bytes, 64 * KIB)

    def appraise(self, zones: list[list[Region]]) -> list[float]:
        valid = [sum(self.occupancy(region)[0] for region in zone) for zone in zones]

        def cost_of(at: int) -> float:
            _, oldest = next(iter(self._segments.by_region.values()))
            hot_share = self._segments.hot_share  # They may be written again, which costs 1.
            cold_cost = freshness(self._storage, oldest.run.tick)
            return valid[at] * (hot_share + (1 - hot_share) * cold_cost)

        firsts = [zone[0].id if each else 0 for zone, each in zip(zones, valid, strict=True)]
        return oldest_first(firsts, cost_of)

    def reclaim(self, region: Region) -> Verdict:
        """Hot objects go back to DRAM, to be judged again; and all do if most of flash is dead."""
        if region.id not in self._segments.by_region:
            return Verdict.DROP
        _, segment = self._segments.by_region[region.id]
        is_sparse = self._is_sparse()
        rate = self._classifier.sampling_rate(segment.bytes_an_object) / 2
        for record, was_hot in self._segments.evacuate(region.id):
            with self._env.lock:
                if (was_hot or is_sparse) and self._reinsert(record, was_hot):
                    continue
            self._env.counters.departed["evicted"] += 1
            if self._env.random.random() < rate:
                self._classifier.watch(record, self._evidence(record), is_evicted=True)
        return Verdict.DROP

    def surplus_bytes(self) -> int:
        return self._segments.oversized_bytes

    def vacate(self, region: Region) -> None:
        if region.id in self._segments.by_region:
            deque(self._segments.evacuate(region.id), 0)

    def forget(self, region: Region) -> None:
        self._env.catalog.note_loss(region.id)
        if region.id in self._segments.by_region:
            before = min(each.run.serial for each in self._segments)
            self._segments.forget(region.id)
            if any(each.run.serial == before for each in self._segments):
                return
            # Whatever is left was gathered after the oldest segment, now gone, was written.
            for key_hash, _ in self._each_void():
                self._voids.lift(key_hash, before)

    def tier_bytes(self) -> int:
        return sum(
            each.live_bytes + (features.SIZE_BYTES + 4) * each.count for each in self._batches
        )

    def snapshot_bytes(self) -> int:
        return self.tier_bytes() + self._segments.memory_bytes + 16 * self._voids.entry_count

    def snapshot(self, *, stop: bool) -> Section:
        state = to_json(
            {"segments": self._segments.state(), "classifier": self._classifier.state()}
        )
        tier = self._dump_tier() if stop else ()
        return chain([state, self._dump_voids()], self._segments.blobs(), tier)

    def restore(self, section: Iterator[bytes], recovered: Recovered) -> None:
        state = json.loads(next(section))
        self._classifier.restore(state["classifier"])
        self._load_voids(next(section), recovered)
        self._segments.restore(state["segments"], section)
        for run in fresh_runs(self._storage, recovered):
            self._segments.rebuild(run, recovered, self._voids)
        # After a crash a saved tier may be out of date: changes within it are not journalled.
        for blob in section if recovered.clean else ():
            self._load_tier(blob)
        self._settle_voids()

    def stats(self) -> StoreStats:
        segments = self._segments
        in_dram, (on_flash, flash_bytes) = sum(b.objects for b in self._batches), segments.counts()
        replaced = min(self._replaced_count(), on_flash)
        live_bytes = sum(batch.object_bytes for batch in self._batches)
        live_bytes += flash_bytes * (on_flash - replaced) // max(on_flash, 1)
        on_flash -= replaced
        details = self._classifier.details() | {
            "objects_in_dram": in_dram,
            "objects_on_flash": on_flash,
            "segment_fill": segments.filled_bytes / max(segments.written_bytes, 1),
        }
        index_bytes = segments.memory_bytes + self._voids.memory_bytes
        return StoreStats(in_dram + on_flash, live_bytes, index_bytes, details)

    def occupancy(self, region: Region) -> tuple[int, int]:
        _, segment = self._segments.by_region.get(region.id, (None, None))
        if segment is None:
            return 0, 0
        share = region.length / (segment.page_count * PAGE_BYTES)
        valid = math.ceil(segment.objects * segment.bytes_an_object * share)
        return valid, valid

    def _size_for(self, capacity_bytes: int) -> int:
        most_bytes = max(capacity_bytes * _MOST_TIER_SHARE_OF_DEVICE, _LEAST_TIER_BYTES)
        tier_bytes = int(min(self._env.ram_bytes * _TIER_SHARE_OF_RAM, most_bytes))
        self._batch_count = max(min(tier_bytes // _LEAST_BATCH_BYTES, 8), 4, tier_bytes // GIB)
        return tier_bytes // self._batch_count

    def _rebatch(self) -> None:
        self._pour_into_new_batches()
        self._batches.insert(0, self._new_batch())
        self._under_pressure = len(self._batches) >= self._batch_count

    def _take_back(self, record: Record) -> None:
        while len(self._batches) >= self._batch_count and not self._batches[-1].fits(record):
            self._write_early()
        with self._env.lock:
            self._buffers.put(record, self._batch_for(record), features.on_write(self._env.now_ms))

    def _is_due(self) -> bool:
        return self._under_pressure

    def _work(self) -> None:
        self._settle_voids()
        is_whole = self._storage.zones.space.limit_bytes is None
        has_room = is_whole and (self._env.has_room() or self._is_sparse())
        if self._batches[0].exposed or not self._retire_oldest(keeps_all=has_room):
            self._write_segment(is_early=False)
        self._classifier.end_round_if_due()

    def _runs(self) -> Iterator[Run]:
        return (segment.run for segment in self._segments)

    def _early_allowance_bytes(self) -> int:
        return self._batch_count * self._batch_bytes

    def _early_cost_bytes(self) -> int:
        """The filter might have written none of it."""
        return min(sum(batch.live_bytes for batch in self._batches), self._batch_bytes)

    def _write_early(self) -> None:
        """A segment of the oldest objects, read or not."""
        for _ in self._batches[1:]:
            with self._env.lock:
                if len(self._batches) == 2:
                    self._batches.append(self._new_batch())
            if self._batches[0].exposed or not self._retire_oldest(keeps_all=True):
                break
        if self._batches[0].count:
            self._write_segment(is_early=True)

    def _batch_for(self, record: Record) -> Batch:
        if not self._batches[-1].fits(record):
            if len(self._batches) >= self._batch_count - 1:
                self._under_pressure = True
                self._env.wake()
            if len(self._batches) >= self._batch_count:
                raise BuffersFull
            self._batches.append(self._new_batch())
        return self._batches[-1]

    def _on_flash(self, record: Record) -> bool:
        return any(table.choices.candidates(record.key_hash) for table in self._segments.tables)

    def _find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        record = self._buffers.find(space, key_hash, name, use)
        in_dram = record is not None
        record = record or self._segments.find(space, key_hash, name, use)
        if use and record and not record.flags & TOMBSTONE:
            if sample := self._classifier.watched.get(key_hash):
                sample.lookups += 1
            if in_dram and (packed := self._buffers.extra(record)):
                self._buffers.extra(record, features.on_read(packed, self._env.now_ms))
        return record

    def _settle_voids(self) -> None:
        for key_hash, version in self._each_void():
            if self._segments.invalidate(key_hash, version):
                with self._env.lock:
                    self._voids.lift(key_hash, version)

    def _replaced_count(self) -> int:
        """About how many objects on flash have a newer record in the tier."""
        waiting = self._batches[1:]
        falsely = _FALSE_SHADOWS * sum(batch.count for batch in waiting)
        shadows = sum(batch.shadow_count for batch in waiting)
        return max(round((shadows - falsely) / (1 - _FALSE_SHADOWS)), 0) + self._voids.entry_count

    def _is_sparse(self) -> bool:
        others = (each for each in self._storage.zmap.regions() if each.owner != self._env.owner)
        used_bytes = self._segments.counts()[1] + sum(each.length for each in others)
        return used_bytes < _SPARSE_SHARE * self._storage.capacity_bytes

    def _surveyed(self) -> Iterator[Stamped]:
        return self._segments.survey()

    def _new_batch(self) -> Batch:
        return Batch(self._batch_bytes, self._batch_bytes // 256, 0, features.SIZE_BYTES)

    def _retire_oldest(self, *, keeps_all: bool) -> bool:
        """Empty the oldest batch. False if the candidates must be written first."""
        candidates, oldest, now_ms = self._batches[0], self._batches[1], self._env.now_ms
        classifier, random = self._classifier, self._env.random.random
        rate = classifier.sampling_rate(oldest.live_bytes / max(oldest.count, 1))
        for record in chain.from_iterable(slices_of(oldest)):
            if record.flags & SHADOWS and not self._segments.invalidate(
                record.key_hash, record.version
            ):
                with self._env.lock:
                    self._voids.add(record.key_hash, record.version)
            if record.flags & TOMBSTONE or 0 < record.expires_ms <= now_ms:
                continue
            with self._env.lock:
                if not self._is_current(record):
                    continue
                evidence = self._evidence(record)
                if keeps_all or classifier.admits(record, evidence):
                    if not candidates.fits(record):
                        return False
                    self._buffers.put(record, candidates, evidence.packed)
                    self._env.catalog.note(record)
                else:
                    self._buffers.discard(record)  # Or it would be judged again after a segment.
                    self._env.counters.departed["evicted"] += 1
            self._history.note_leaving(record.key_hash)
            if random() < rate:
                classifier.watch(record, evidence)
        with self._env.lock:
            self._env.counters.departed["evicted"] += oldest.objects
            del self._batches[1]
            self._under_pressure = len(self._batches) >= self._batch_count
        return True

    def _write_segment(self, *, is_early: bool) -> None:
        candidates = self._batches[0]
        candidates.exposed = True
        with self._env.lock:
            records = candidates.records(0, candidates.bucket_count)
            ranks = {each: self._classifier.rank(each, self._evidence(each)) for each in records}
        records.sort(key=ranks.__getitem__, reverse=True)
        left = self._segments.write(records, is_early=is_early)
        with self._env.lock:
            fresh = self._new_batch()
            for at, record in enumerate(filter(self._is_current, left)):
                if at < len(records) // 2 and fresh.fits(record):
                    self._buffers.put(record, fresh, self._buffers.extra(record))
                else:
                    self._env.counters.departed["evicted"] += 1
            self._batches[0] = fresh

    def _evidence(self, record: Record) -> Evidence:
        packed, misses = self._buffers.extra(record), self._history.misses(record.key_hash)
        return Evidence(packed, record.flags & HIT > 0, misses, record.size_bytes)

    def _is_current(self, record: Record) -> bool:
        current = self._buffers.find(record.space, record.key_hash, record.name)
        return current is not None and current.version == record.version

    def _reinsert(self, record: Record, was_hot: bool) -> bool:
        if self._is_superseded(record) or record.space in self._dropped_spaces:
            return False
        try:
            head = self._batch_for(record)
        except BuffersFull:
            return False
        record.flags = HIT * was_hot
        self._buffers.put(record, head, features.on_write(self._env.now_ms))
        self._env.catalog.note(record)
        return True

    def _dump_tier(self) -> Iterator[bytes]:
        """Candidates are saved as read, so that they are judged again."""
        for batch in self._batches:
            for records in slices_of(batch):
                for record in records if batch is self._batches[0] else ():
                    record.flags |= HIT
                yield b"".join(self._buffers.extra(each) + each.encode() for each in records)

    def _load_tier(self, blob: bytes) -> None:
        """All of it, even if `--ram` is now less: the first writes then push the excess out."""
        at = 0
        while at < len(blob):
            packed = blob[at : at + features.SIZE_BYTES]
            record, at = decode(blob, at + features.SIZE_BYTES)
            record.key_hash = self._env.hasher.hash(record.space, record.name)
            record.flags &= ~SHADOWS  # The snapshot's voids have its older versions.
            if not self._batches[-1].fits(record):
                self._batches.append(self._new_batch())
            self._buffers.put(record, self._batches[-1], packed)
