"""The region store's side of the `Store` contract, and the chunks that only it holds."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain

from zcachefs.errors import DamageError
from zcachefs.gc.owner import Verdict
from zcachefs.policies.ghosts import Ghosts
from zcachefs.policies.protocol import BuffersFull, Environment, Recovered, StoreStats
from zcachefs.policies.records import CHUNK_SPACE, Record
from zcachefs.policies.region.buffer import WriteBuffer, decode_extent, decode_record
from zcachefs.policies.region.eviction import Eviction
from zcachefs.policies.region.index import ENTRY_BYTES, RegionIndex, Usage
from zcachefs.policies.region.lane import Lane
from zcachefs.policies.region.policy import chunk_bytes, region_bytes, uses_probation
from zcachefs.policies.region.probation import Probation
from zcachefs.units import KIB, MIB
from zcachefs.zstorage.checkpoint import Section, decoding, to_json
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.zmap import Region

_BYTES_A_REGION = 400
"""What a region costs in Python objects, here and in the zMap."""
_SWEEP_ABOVE_DEAD_SHARE = 0.08
_SWEEP_SLICES_A_STEP = 64
_LISTING_BATCH = 64
_MOST_WANTED = 1024


class RegionStore:
    def __init__(self, env: Environment) -> None:
        self._env = env
        self._storage = storage = env.storage
        geometry = storage.device.geometry
        self._on_probation = uses_probation(geometry, env.options)
        ghost_span = storage.capacity_bytes * 3 // 2
        self.index = RegionIndex(Ghosts(ghost_span, sys.maxsize) if self._on_probation else None)
        self._wanted: set[int] = set()
        """Ghosts that were just asked for. If they are written, it is to the main zones."""
        self.chunk_bytes = chunk_bytes(geometry)
        self.max_manifest_bytes = min(storage.zones.capacity // 2, 1000 * KIB)
        # A lane's buffers together fit one zone. The main lane needs about one, for GC.
        budget = min(16 * MIB, storage.zones.capacity, env.ram_bytes * 2 // 3)
        self._buffer_count = max(budget // MIB, 4) if budget >= 2 * MIB else 2
        buffer_bytes = max(budget // self._buffer_count // PAGE_BYTES, 1) * PAGE_BYTES
        sizes = buffer_bytes, region_bytes(geometry, env.options)
        self._incoming = Lane(env, self.index, 0, *sizes)
        self._main = Lane(env, self.index, 1, *sizes)
        self._reserve_bytes = budget
        self._eviction = (Probation if self._on_probation else Eviction)(
            storage, self.index, env.options
        )
        self._by_recency = self._eviction.by_recency
        self._sweep_at = 0
        self._fills_main = False

    def get(self, space: int, key_hash: int, name: bytes, use: bool = True) -> Record | None:
        record = self._read(space, key_hash)
        if record is not None and record.name == name:
            if use:
                self.index.use(space, key_hash, self._storage.tick if self._by_recency else 0)
            return record
        if use and self.index.is_ghost(space, key_hash):
            if len(self._wanted) >= _MOST_WANTED:
                self._wanted.clear()
            self._wanted.add(key_hash)
        return None

    def peek(self, space: int, key_hash: int, name: bytes) -> Record | None:
        return self.get(space, key_hash, name, False)

    def make_room(self, record: Record) -> WriteBuffer:
        """After this, and while the lock is held, `put` does not raise `BuffersFull`."""
        lane = self._incoming
        if self._on_probation and (
            (self._wanted and record.key_hash in self._wanted)
            or self.index.was_hit(record.space, record.key_hash)
        ):
            lane, self._fills_main = self._main, True
        buffer = lane.filling
        if buffer is not None and buffer.fits(record):
            return buffer
        lane.seal()
        if lane.sealed:
            self._env.wake()
        if len(self._incoming.sealed) + len(self._main.sealed) >= self._buffer_count:
            raise BuffersFull
        return lane.buffer_for(record)

    def put(self, record: Record) -> bool:
        buffer = self.make_room(record)
        offset, size = buffer.append(record)
        return self.index.put(record, buffer.region, offset, size)

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        return self.index.remove(space, key_hash)

    def records(self, space: int, start: int) -> Iterator[Record]:
        """In the order of their hashes, from `start` on."""
        for key_hash in self._hashes(space, start):
            if record := self._read(space, key_hash):
                record.key_hash = key_hash
                yield record

    def drop_space(self, space: int) -> None:
        for key_hash in self._hashes(space):
            self.index.remove(space, key_hash)

    def pin(self, chunk_ids: Iterable[int], change: int) -> None:
        """Add to, or take from, the count of open files that need these chunks. Lock held."""
        for chunk_id in chunk_ids:
            self.index.pin(CHUNK_SPACE, chunk_id, change)

    def use(self, chunk_ids: Iterable[int]) -> None:
        """For an open: the kernel's page cache may answer the reads."""
        for chunk_id in chunk_ids:
            self.index.use(CHUNK_SPACE, chunk_id, self._storage.tick if self._by_recency else 0)

    def prefetch(self, chunk_ids: Iterable[int]) -> None:
        for chunk_id in chunk_ids:
            if place := self.index.locate(CHUNK_SPACE, chunk_id):
                self._storage.prefetch(*place[1:])

    def has_work(self) -> bool:
        return bool(self._incoming.sealed or self._main.sealed) or self._sweep_is_due()

    def work(self) -> None:
        if self._incoming.sealed or self._main.sealed:
            (self._main if self._main.sealed else self._incoming).write_one()
            self._evict_top_down()
        # Sweeping goes along with writing, or a steady writer would starve it.
        for _ in range(_SWEEP_SLICES_A_STEP):
            if not self._sweep_is_due():
                break
            self._sweep_at = self.index.sweep(self._sweep_at)

    def flush(self, *, stop: bool) -> None:
        self._main.write_all()
        self._incoming.write_all()
        if not stop and self._storage.journal.unflushed:
            self._evict_top_down()

    def reserve_bytes(self) -> int:
        """Each lane that takes writes may need a new zone."""
        return self._reserve_bytes + self._fills_main * self._storage.zones.capacity

    def appraise(self, zones: list[list[Region]]) -> list[float]:
        return self._eviction.costs(zones)

    def is_over_share(self) -> bool:
        return False

    def reclaim(self, region: Region) -> Verdict:
        usage = self.index.usages.get(region.id)
        if usage is None or not usage.live_bytes:
            return Verdict.DROP
        if self._eviction.must_move(region):
            return Verdict.MOVE
        # A file may be opened at any time, so the region goes under the same lock as the last look.
        # Pins that a pass leaves behind are on records too damaged to rescue.
        unreadable_bytes = 0
        if self._eviction.sparse:
            self._rescue(region, lambda space, key_hash: True)
        elif self._eviction.reinserts(usage):
            self._rescue(region, lambda space, key_hash: self.index.was_hit(space, key_hash))
        while True:
            with self._env.lock:
                if usage.pinned_bytes <= unreadable_bytes:
                    self._storage.drop(region.id)
                    self.forget(region)
                    return Verdict.DROP
                pinned_bytes = usage.pinned_bytes
            if not self._rescue(region, self.index.is_pinned):
                unreadable_bytes = pinned_bytes

    def forget(self, region: Region) -> None:
        self._env.counters.departed["dropped"] += self.index.drop_region(region.id)

    def snapshot_bytes(self) -> int:
        return self.index.live_entries * ENTRY_BYTES + len(self.index.usages) * 24

    def snapshot(self, *, stop: bool) -> Section:
        """The index accounts for what is buffered now, so recovery must not replay that."""
        buffers = self._incoming.unwritten() + self._main.unwritten()
        state = {
            "indexed": [(buffer.region, buffer.base + buffer.used_bytes) for buffer in buffers],
            "usages": [
                (region, each.last_use, each.main) for region, each in self.index.usages.items()
            ],
        }
        return chain([to_json(state)], self._dump_index())

    def restore(self, section: Iterator[bytes], recovered: Recovered) -> None:
        index, void_below = self.index, recovered.invalidations
        lengths = {region.id: region.length for region in self._regions()}
        with decoding("the region store's state"):
            state = json.loads(next(section))
            indexed = {int(region): int(end) for region, end in state["indexed"]}
            saved = {region: rest for region, *rest in state["usages"]}
            for region_id in lengths:
                index.usages[region_id] = Usage(*saved.get(region_id, [self._storage.tick]))
        for blob in section:
            index.load(blob, lengths)
        for space, key_hash, _ in void_below:
            index.remove(space, key_hash)
        for age, (region, _) in enumerate(reversed(recovered.fresh)):
            index.usages[region.id].last_use = max(self._storage.tick - age * region.length, 0)
        for region, start in recovered.fresh:
            for record, offset, size in self._records_in(region, start):
                key = record.space, record.key_hash
                if offset >= indexed.get(region.id, 0) and record.version >= void_below.get(*key):
                    index.put(record, region.id, offset, size)
                    # An older version, here or in the small store, must not outlive this one.
                    void_below.add(*key, record.version)

    def stats(self) -> StoreStats:
        index = self.index
        memory_bytes = index.memory_bytes + len(index.usages) * _BYTES_A_REGION
        memory_bytes += index.ghosts.memory_bytes if index.ghosts else 0
        return StoreStats(index.objects, index.live_bytes, memory_bytes)

    def occupancy(self, region: Region) -> tuple[int, int]:
        usage = self.index.usages.get(region.id)
        valid = min(usage.live_bytes, region.length) if usage else 0
        return valid, valid if self._eviction.in_vop(region) else 0

    def count_unreadable(self, region: Region) -> int:
        """How many live records, chunks included, damage has cost this region."""
        sound = sum(
            (place := self.index.locate(record.space, record.key_hash)) is not None
            and place[1:3] == (region.id, offset)
            for record, offset, _ in self._records_in(region)
        )
        return self.index.usages[region.id].entries - sound

    def _read(self, space: int, key_hash: int) -> Record | None:
        storage = self._storage
        place = self.index.locate(space, key_hash)
        while place:
            usage, region_id, offset, size = place
            for buffer in usage.buffers:
                if record := buffer.record_at(offset):
                    return record
            data = storage.read(region_id, offset, size)
            if data is not None:
                if record := decode_record(data, storage.salt, region_id, offset):
                    return record
                storage.report_damage(region_id, offset)
            with self._env.lock:
                failed_at, place = place, self.index.locate(space, key_hash)
                if place == failed_at and storage.zmap.get(region_id):
                    self._give_up(space, key_hash)
            if place == failed_at:
                break
        return None

    def _give_up(self, space: int, key_hash: int) -> None:
        """Journalled, since the fault may pass, and a later `put` will see nothing to replace."""
        self.index.remove(space, key_hash)
        self._storage.journal.invalidations.add(space, key_hash, self._storage.sequence.take())
        self._env.counters.departed["damaged"] += 1

    def _hashes(self, space: int, start: int = 0) -> Iterator[int]:
        while start < 1 << 64 and (batch := self.index.hashes(space, start, _LISTING_BATCH)):
            yield from batch
            start = batch[-1] + 1

    def _regions(self) -> list[Region]:
        return [each for each in self._storage.zmap.regions() if each.owner == self._env.owner]

    def _records_in(self, region: Region, start: int = 0) -> Iterator[tuple[Record, int, int]]:
        salt, hasher = self._storage.salt, self._env.hasher
        with suppress(DamageError):
            for extent, data in self._storage.extents(region, start):
                yield from decode_extent(
                    data, extent.used_bytes, salt, region.id, extent.offset, hasher
                )

    def _rescue(self, region: Region, is_wanted: Callable[[int, int], bool]) -> int:
        """Write some of a region's records again. Returns how many."""
        index, lane, now_ms = self.index, self._main, self._env.now_ms
        count = 0
        for record, offset, size in self._records_in(region):
            key = record.space, record.key_hash
            if 0 < record.expires_ms <= now_ms or not is_wanted(*key):
                continue
            with self._env.lock:
                place = index.locate(record.space, record.key_hash)
                if place and place[1:3] == (region.id, offset):
                    buffer = lane.buffer_for(record)
                    index.relocate(*key, buffer.region, buffer.append(record)[0])
                    lane.note_rewrite(size)
                    count += 1
            if lane.sealed:
                lane.write_one()
        lane.write_all()
        return count

    def _evict_top_down(self) -> None:
        if not self._eviction.moves_regions:
            return
        with self._env.lock:
            for region in self._eviction.top_down_victims(self._regions()):
                self._storage.drop(region.id)
                self._env.counters.departed["evicted"] += self.index.drop_region(region.id)

    def _sweep_is_due(self) -> bool:
        dead = self.index.entry_count - self.index.live_entries
        return self._sweep_at > 0 or dead > _SWEEP_ABOVE_DEAD_SHARE * self.index.entry_count

    def _dump_index(self) -> Iterator[bytes]:
        cursor: tuple[int, int] | None = (0, 0)
        while cursor:
            blob, cursor = self.index.dump(*cursor)
            yield blob
