"""The region store's side of the `Store` contract, and the chunks that only it holds."""

import sys
from collections.abc import Collection, Iterable, Iterator

from zcachefs.gc.owner import Verdict
from zcachefs.policies.ghosts import Ghosts
from zcachefs.policies.hashes import LAST_HASH
from zcachefs.policies.protocol import Environment, Recovered, StoreStats
from zcachefs.policies.records import CHUNKED, Record
from zcachefs.policies.region import lending, manifests
from zcachefs.policies.region.adaptive import Adaptive
from zcachefs.policies.region.buffer import decode_record
from zcachefs.policies.region.eviction import Eviction
from zcachefs.policies.region.fetching import Fetching
from zcachefs.policies.region.index import RegionIndex
from zcachefs.policies.region.placement import STAGING, Placement
from zcachefs.policies.region.policy import chunk_bytes, for_passes, is_adaptive
from zcachefs.policies.region.reclaiming import Reclaiming
from zcachefs.policies.region.reuse import Reuse
from zcachefs.policies.region.saving import Saving
from zcachefs.policies.region.scanning import records_in
from zcachefs.policies.region.upkeep import Upkeep
from zcachefs.policies.region.wholes import Wholes
from zcachefs.text.units import KIB
from zcachefs.zstorage.checkpoint import Section
from zcachefs.zstorage.zmap import Region

_BYTES_A_REGION = 480
"""What a region costs in Python objects, here and in the zMap."""
_GHOSTS_AN_OBJECT = 2.75
_LISTING_BATCH = 64
_MOST_KEPT, _LARGEST_KEPT_BYTES = 16, 32 * KIB
_CHUNKED, _STAGING = CHUNKED, STAGING
"""Compiled, C constants."""


class RegionStore:
    def __init__(self, env: Environment) -> None:
        self._env = env
        self._storage = storage = env.storage
        adaptive = is_adaptive(env.options)
        ghosts = Ghosts(int(_GHOSTS_AN_OBJECT * 2**32), sys.maxsize) if adaptive else None
        self.chunk_bytes = chunk_bytes(storage.device.geometry)
        self.index = index = RegionIndex(
            Reuse(storage.capacity_bytes, 2 * self.chunk_bytes, ghosts)
        )
        self.max_manifest_bytes = min(storage.zones.capacity // 2, 1000 * KIB)
        self._kept: dict[tuple[int, int], Record] = {}
        self._wholes = Wholes(env, index, self.record_of)
        self.fetching = Fetching(storage, index, self.record_of)
        self.open_inodes = self._wholes.open_inodes
        self.placement = Placement(env, index, self._wholes, adaptive)
        options = for_passes(env.options) if env.in_passes else env.options
        self._eviction = (Adaptive if adaptive else Eviction)(storage, index, options)
        self._by_recency = self._eviction.by_recency
        self._upkeep = Upkeep(env, index, self._eviction)
        self._reclaiming = Reclaiming(env, index, self._wholes, self.placement, self._eviction)
        self._saving = Saving(env, index, self._wholes, self._eviction, self._upkeep)

    # Keys

    def get(self, space: int, key_hash: int, name: bytes, use: bool = True) -> Record | None:
        record = self._read(space, key_hash, not use)
        if record is None or record.name != name:
            if use:
                self.index.miss(space, key_hash)
            return None
        if use:
            self.use(space, key_hash)
            if record.flags & _CHUNKED:
                self.index.follow(manifests.ids_of(record), space, key_hash, self._env.now_ms)
        return record

    def peek(self, space: int, key_hash: int, name: bytes) -> Record | None:
        return self.get(space, key_hash, name, False)

    def use(self, space: int, key_hash: int) -> None:
        """A hit that needs no read."""
        self.index.use(space, key_hash, self._storage.tick if self._by_recency else 0)

    def put(self, record: Record) -> bool:
        return self.placement.place(record, self.placement.make_room(record, record))

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        removed = self.index.remove(space, key_hash)
        self.placement.unstage(space, key_hash)
        return removed

    def holds_any(self, space: int) -> bool:
        """Reads nothing."""
        return any(self.index.holds(space, key_hash) for key_hash in self._hashes(space))

    def drop_space(self, space: int) -> None:
        for key_hash in self._hashes(space):
            self.remove(space, key_hash, b"", 0)

    def prefetch(self, space: int, key_hash: int) -> None:
        """The index says which bytes a `get` will need."""
        if (place := self.index.locate(space, key_hash)) is not None:
            self._storage.prefetch(place.usage.region, place.offset, place.size)

    def record_of(self, space: int, key_hash: int) -> Record | None:
        return self._read(space, key_hash, False)

    def _read(self, space: int, key_hash: int, again: bool) -> Record | None:
        """With `again` it is likely to be wanted in a moment, as an open follows a `stat`."""
        storage = self._storage
        place = self.index.locate(space, key_hash)
        while place is not None:
            region_id, offset, size = place.usage.region, place.offset, place.size
            for buffer in place.usage.buffers:
                if (record := buffer.record_at(offset)) is not None:
                    return record
            if region_id == _STAGING and (record := self.placement.staged(space, key_hash)):
                return record
            if self._kept and not again and (record := self._kept.pop((region_id, offset), None)):
                return record
            data = storage.read(region_id, offset, size)
            if data is not None:
                if (record := decode_record(data, storage.salt, region_id, offset)) is not None:
                    if again and size <= _LARGEST_KEPT_BYTES:
                        self._keep((region_id, offset), record)
                    return record
                storage.report_damage(region_id, offset)
            with self._env.lock:
                failed_at, place = place, self.index.locate(space, key_hash)
                if place == failed_at and storage.zmap.get(region_id):
                    self._give_up(space, key_hash)
            if place == failed_at:
                break
        return None

    # Parts. All but `heads` need the lock.

    def lend(self, head: Record) -> bool:
        return lending.lend(self._env, self.index, head)

    def put_chunk(self, chunk: Record, head: Record) -> None:
        """It starts out pinned. `head` has the key and the expiry that its manifest may get."""
        self.placement.place(chunk, self.placement.make_room(chunk, head))
        self.index.pin((chunk.key_hash,), 1)

    def unpin(self, ids: Collection[int], head: Record | None) -> None:
        """The chunks stay if their manifest is stored under the key of `head`."""
        self.index.pin(ids, -1)
        if head is not None and self.index.is_chunked(head.space, head.key_hash):
            self._wholes.spared.difference_update(ids)
            self.index.follow(ids, head.space, head.key_hash, self._env.now_ms)
        else:
            self.free(ids)

    def give_back(self, ids: Collection[int], head: Record | None) -> None:
        """Unpin for a mere reader: only those go that were freed meanwhile."""
        self.index.pin(ids, -1)
        self.free(self._wholes.spared.intersection(ids))
        if head is not None:
            self.index.follow(ids, head.space, head.key_hash, self._env.now_ms)

    def free(self, ids: Iterable[int]) -> None:
        """Those that an open file still pins are left for it to free."""
        self.placement.unstage_chunks(self._wholes.free(ids))

    def disown(self, head: Record) -> None:
        """For a manifest that was removed."""
        self._wholes.disown(head)

    def heads(self, space: int) -> Iterator[Record]:
        keys = ((space, key_hash) for key_hash in self._hashes(space))
        return (whole.head for whole in self._wholes.read(keys))

    # Background work

    def has_work(self) -> bool:
        return bool(self.placement.has_work() or self._upkeep.has_work())

    def work(self) -> None:
        if self.placement.has_work():
            self.placement.write_one()
            self.evict_top_down()
        if self._upkeep.has_work():  # Along with writing, or a steady writer would starve it.
            self._upkeep.work()

    def flush(self, *, stop: bool) -> None:
        self.placement.write_all(collects=not stop)
        if not stop and self._storage.journal.unflushed:
            self.evict_top_down()

    def reserve_bytes(self) -> int:
        return self.placement.reserve_bytes()

    def appraise(self, zones: list[list[Region]]) -> list[float]:
        with self._env.lock:
            self._upkeep.expire()
        return self._eviction.costs(zones)

    def is_over_share(self) -> bool:
        return False

    def reclaim(self, region: Region) -> Verdict:
        return self._reclaiming.reclaim(region)

    def compact(self, region: Region) -> Verdict:
        """As `reclaim`, but all that is live is written again."""
        return self._reclaiming.reclaim(region, True)

    def evict_top_down(self) -> None:
        if self._eviction.moves_regions:
            self._reclaiming.evict_top_down(self._regions())

    def evict(self, region: Region) -> bool:
        """As it is, since nothing can be written. False if an open file has a part in it."""
        return self._reclaiming.evict(region)

    def forget(self, region: Region) -> None:
        self._reclaiming.forget(region, "dropped")

    def snapshot_bytes(self) -> int:
        return self._saving.size_bytes()

    def snapshot(self, *, stop: bool) -> Section:
        return self._saving.snapshot(self.placement.unwritten())

    def restore(self, section: Iterator[bytes], recovered: Recovered) -> None:
        self._saving.restore(section, recovered, self._regions())

    def stats(self) -> StoreStats:
        self._upkeep.expire()
        index, ghosts = self.index, self.index.reuse.ghosts
        memory_bytes = index.memory_bytes + len(index.usages) * _BYTES_A_REGION
        memory_bytes += self._wholes.residents.memory_bytes + index.names.memory_bytes
        memory_bytes += ghosts.memory_bytes if ghosts else 0
        return StoreStats(index.objects, index.live_bytes, memory_bytes)

    def occupancy(self, region: Region) -> tuple[int, int]:
        self._upkeep.expire()
        usage = self.index.usages.get(region.id)
        valid = min(usage.live_bytes, region.length) if usage else 0
        return valid, valid if self._eviction.in_vop(region) else 0

    def count_unreadable(self, region: Region) -> int:
        """How many live records, chunks included, damage has cost this region."""
        sound = sum(
            (place := self.index.locate(record.space, record.key_hash)) is not None
            and place.is_at(region.id, offset)
            for record, offset, _ in lending.with_lent(self.index, records_in(self._env, region))
        )
        return self.index.usages[region.id].entries - sound

    def _keep(self, place: tuple[int, int], record: Record) -> None:
        """What lies at a place never changes."""
        if len(self._kept) >= _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        self._kept[place] = record

    def _give_up(self, space: int, key_hash: int) -> None:
        """Journalled, since the fault may pass, and a later `put` will see nothing to replace."""
        self.index.remove(space, key_hash)
        self._storage.journal.pending.invalidate(space, key_hash, self._storage.sequence.take())
        self._env.counters.departed["damaged"] += 1

    def _hashes(self, space: int) -> Iterator[int]:
        start = 0
        while start <= LAST_HASH and (batch := self.index.hashes(space, start, _LISTING_BATCH)):
            yield from batch
            start = batch[-1] + 1

    def _regions(self) -> list[Region]:
        return [each for each in self._storage.zmap.regions() if each.owner == self._env.owner]
