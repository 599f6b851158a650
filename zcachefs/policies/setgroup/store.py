"""The buffers before the pools of set-groups: lookups, flushing and write-back.

The brief pool's groups leave ahead of older ones in the lasting pool. That could uncover an old
version, so an object that hides one there is never sent to it.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from zcachefs.policies.catalog import Stamped
from zcachefs.policies.lifetimes import Lifetimes
from zcachefs.policies.protocol import BuffersFull, Environment, Recovered, StoreStats
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.setgroup.group import Group
from zcachefs.policies.setgroup.hotness import Hotness
from zcachefs.policies.setgroup.packed import PackedLayout
from zcachefs.policies.setgroup.pool import Pool
from zcachefs.policies.setgroup.pools import BRIEF_KIND, Pools
from zcachefs.policies.setgroup.sets import SetsLayout
from zcachefs.policies.small.buffers import LASTING, SHADOWS, Batch
from zcachefs.policies.small.census import has_lapsed
from zcachefs.policies.small.expiries import Tally
from zcachefs.policies.small.packing import slices_of
from zcachefs.policies.small.runs import RECORDS, Run
from zcachefs.policies.small.steps import PAGES_A_STEP, Steps
from zcachefs.policies.small.store import BufferedStore
from zcachefs.text.units import GIB
from zcachefs.zstorage.checkpoint import Section, to_json
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.zmap import Region

_LEAST_GROUPS = 32
"""Room for both buffers is kept empty, so on a small device they are less than `--ram` allows."""
_BUFFERS_SHARE = 15 / 16
"""Of the store's memory. The rest is for their buckets, and for indexing a group."""
_MOST_SEEN = 256
_STEPS_A_UNIT = 4
_PACE_BYTES = 2**19


@dataclass
class _Flush:
    """The first batch on its way to the device."""

    steps: Steps[None]
    last_region: int
    """Those after this one are its own."""
    start_bytes: int
    """What the second batch held when it began."""
    progress: float = 0
    """About 1 for a plain flush; TTLs and write-back can take ten times that."""

    def is_outrun_by(self, batch: Batch) -> bool:
        """Each unit frees some of that batch's room, so writers wait often and never for long."""
        withheld_bytes = (batch.limit_bytes - self.start_bytes) / 2 / (1 + self.progress)
        return batch.end > batch.limit_bytes - withheld_bytes


def _may_hide(record: Record, until_ms: int) -> bool:
    """It is brief, and an older version may be on the device."""
    return 0 < record.expires_ms <= until_ms and bool(record.flags & SHADOWS)


class SetGroupStore(BufferedStore):
    record_kinds = RECORDS, BRIEF_KIND

    def __init__(self, env: Environment) -> None:
        self._layout = (PackedLayout if env.options["layout"] == "packed" else SetsLayout)(env)
        self._pools = Pools(env, self._layout)
        self._lasting, self._brief = self._pools.both
        super().__init__(env)
        self._lifetimes = Lifetimes(env.storage, env.clock)
        self._batches += [self._new_batch(), self._new_batch()]
        self._share_out(self._batch_bytes)
        self._front_pool: Pool | None = None
        """Where the first batch goes, once that is settled."""
        self._flush: _Flush | None = None
        self._seen: dict[int, tuple[bytes, Group | None, int]] = {}
        """Where lookups since the last flush found their keys, and with what expiry: a write often
        follows a lookup."""
        self._evicting = False
        self._hotness = Hotness(env, self._layout)
        self._flushed_bytes = self._filled_bytes = 0

    def flush(self, *, stop: bool) -> None:
        while stop and (self._flush or any(batch.count for batch in self._batches)):
            if not self._batches[0].exposed:
                self._write_early()
            self._go_on_flushing(writes_back=False)

    def drop_space(self, space: int) -> None:
        super().drop_space(space)
        self._pools.census.drop_space(space)

    def fit(self) -> None:
        if not self._flush:
            super().fit()

    def reserve_bytes(self) -> int:
        groups_bytes = self._layout.group_bytes * self._buffer_bytes // self._batch_bytes
        return groups_bytes + bool(self._brief.groups) * self._storage.zones.capacity

    def appraise(self, zones: list[list[Region]]) -> list[float]:
        with self._env.lock:
            self._pools.expire()
        costs = self._pools.costs(zones)
        for at, zone in enumerate(zones):
            if self._flush and zone[-1].id > self._flush.last_region:
                costs[at] = math.inf
        return costs

    def forget(self, region: Region) -> None:
        self._env.catalog.note_loss(region.id)
        if self._lasting.forget(region):
            self._evicting = True
        elif not self._brief.forget(region):
            return
        self._adopt(self._lasting.groups, self._brief.groups)

    def snapshot_bytes(self) -> int:
        pools = sum(pool.snapshot_bytes() for pool in self._pools.both)
        voids = self._voids.entry_count + sum(each.count for each in self._batches)
        return pools + self._pools.census.memory_bytes + 16 * voids

    def snapshot(self, *, stop: bool) -> Section:
        state, blobs = self._pools.snapshot(self._flush.last_region if self._flush else None)
        return [to_json(state), self._dump_voids(), *blobs]

    def restore(self, section: Iterator[bytes], recovered: Recovered) -> None:
        state = json.loads(next(section))
        self._load_voids(next(section), recovered)
        self._adopt(*self._pools.restored(state, section, recovered, self._voids))
        self._lift_needless_voids(self._may_hold)
        for batch in self._batches:
            batch.born = self._storage.sequence.last

    def stats(self) -> StoreStats:
        self._pools.expire()
        groups = self._pools.groups()
        counts = [(group.objects, group.live_bytes) for group in groups]
        counts += [batch.unexpired(self._env.now_ms) for batch in self._batches]
        objects, live_bytes = map(sum, zip(*counts, strict=True))
        index_bytes = sum(pool.memory_bytes() for pool in self._pools.both)
        index_bytes += self._voids.memory_bytes + self._pools.census.memory_bytes
        details = {
            "set_groups": len(groups),
            "buffer_bytes": self._buffer_bytes,
            "fill_rate": self._filled_bytes / self._flushed_bytes if self._flushed_bytes else 0.0,
        }
        return StoreStats(objects, live_bytes, index_bytes, details)

    def occupancy(self, region: Region) -> tuple[int, int]:
        valid = sum(pool.valid_bytes(region) for pool in self._pools.both)
        return valid, valid

    def _size_for(self, capacity_bytes: int) -> int:
        share_bytes = max(capacity_bytes // _LEAST_GROUPS, 65536)
        ram_bytes = int(self._env.ram_bytes * _BUFFERS_SHARE)
        batch_bytes = min(int(ram_bytes * self._layout.batch_share), share_bytes, 2 * GIB)
        self._buffer_bytes = min(ram_bytes, 2 * batch_bytes)
        for pool in self._pools.both:
            pool.layout.resize(batch_bytes, self._buffer_bytes)
        self._hot_bytes = batch_bytes - self._layout.limit_bytes
        return batch_bytes

    def _rebatch(self) -> None:
        self._front_pool = None
        super()._rebatch()

    def _turn_over(self) -> None:
        super()._turn_over()
        self._batches[0].limit_bytes = self._layout.limit_bytes
        self._share_out(self._batch_bytes)

    def _take_back(self, record: Record) -> None:
        if not any(batch.fits(record) for batch in self._batches):
            self.flush(stop=True)
        with self._env.lock:
            self._buffers.put(record, next(batch for batch in self._batches if batch.fits(record)))

    def _is_due(self) -> bool:
        return self._batches[0].exposed or any(pool.layout.has_work() for pool in self._pools.both)

    def _work(self) -> None:
        for pool in self._pools.both:
            if pool.layout.has_work() and not self._flush:
                pool.layout.work()
        if self._batches[0].exposed:
            self._go_on_flushing(writes_back=True)

    def _runs(self) -> Iterator[Run]:
        return (group.run for group in self._pools.groups())

    def _early_cost_bytes(self) -> int:
        return self._layout.padding_bytes(
            self._batches[0] if self._batches[0].count else self._batches[1]
        )

    def _batch_for(self, record: Record) -> Batch:
        flush = self._flush
        is_early = flush and flush.is_outrun_by(self._batches[1])
        if self._backlog or (is_early and not record.flags & TOMBSTONE):
            raise BuffersFull
        batch = self._layout.batch_for(record, self._buffers)
        if batch is None and not self._batches[0].exposed:
            self._batches[0].exposed = True
            self._env.wake()
            batch = self._layout.batch_for(record, self._buffers)
        if batch is None:
            raise BuffersFull
        return batch

    def _may_hold(self, key_hash: int) -> bool:
        brief = self._brief.layout
        return self._layout.may_hold(key_hash) or bool(brief.groups and brief.may_hold(key_hash))

    def _on_flash(self, record: Record) -> bool:
        name, group, expires_ms = self._seen.pop(record.key_hash, (None, None, 0))
        if name != record.name:
            if may_hold := self._may_hold(record.key_hash):
                self._pools.census.note_write(record.key_hash)
            return may_hold
        if group:
            self._pools.census.note_loss(record.key_hash, group, expires_ms)
        return group is not None

    def _find(self, space: int, key_hash: int, name: bytes, use: bool) -> Record | None:
        seen = self._seen
        if record := self._buffers.find(space, key_hash, name):
            return record
        group, record = self._lasting.find(space, key_hash, name, use)
        if self._brief.layout.groups and (record is None or record.flags & TOMBSTONE):
            brief = self._brief.find(space, key_hash, name, use)
            if brief[0] and not (group and group.run.serial > brief[0].run.serial):
                group, record = brief
        if group and record is None:
            return None
        if record is None or record.flags & TOMBSTONE:
            group = None
        expires_ms = record.expires_ms if record else 0
        if len(seen) >= _MOST_SEEN:
            seen.clear()
        seen[key_hash] = name, group, expires_ms
        return None if expires_ms and group and has_lapsed(group, expires_ms) else record

    def _surveyed(self) -> Iterator[Stamped]:
        return self._pools.survey()

    def _new_batch(self) -> Batch:
        batch = self._layout.new_batch()
        batch.born, batch.limit_bytes = self._storage.sequence.last, self._layout.limit_bytes
        return batch

    def _go_on_flushing(self, *, writes_back: bool) -> None:
        if (flush := self._flush) is None:
            steps = self._flush_front(writes_back)
            flush = self._flush = _Flush(steps, self._storage.new_region_id(), self._batches[1].end)
        try:
            if sum(1 for _ in islice(flush.steps, _STEPS_A_UNIT)) < _STEPS_A_UNIT:
                self._flush = None
        except BaseException:
            self._flush = None
            raise
        flush.progress += _PACE_BYTES / self._batch_bytes

    def _flush_front(self, writes_back: bool) -> Steps[None]:
        batch = self._batches[0]
        if not self._front_pool:
            self._share_out(batch.end + self._hot_bytes + batch.minority_bytes)
            if writes_back:
                yield from self._write_back(batch)
            self._front_pool = yield from self._sort_out(batch)
        pool, tally = self._front_pool, Tally(self._env.now_ms)
        for records in slices_of(batch) if batch.expiring_bytes else ():
            tally.add(records)
            yield
        expiries = tally.expiries(batch.objects, batch.object_bytes)
        group = yield from pool.layout.write(batch)
        group.born, group.expiries = batch.born, expiries
        self._flushed_bytes += group.run.page_count * PAGE_BYTES
        self._filled_bytes += group.live_bytes
        with self._env.lock:
            group.objects, group.live_bytes = batch.objects, batch.object_bytes  # By now.
            if self._pools.add(pool, group, chain.from_iterable(slices_of(batch))):
                self._lift_voids()
            self._seen = {}
            del self._batches[0]
            self._turn_over()
            self._front_pool = None
        self._lifetimes.measure()
        self._hotness.track()

    def _sort_out(self, batch: Batch) -> Steps[Pool]:
        """Leave the batch what belongs in one pool, and start the next batch with the rest.

        So each kind waits until it makes up half a batch, and no group is small.
        """
        if self._backlog:
            return self._lasting
        until_ms = self._env.now_ms + self._lifetimes.brief_ms if self._env.write_zones > 1 else 0
        is_brief = 2 * batch.brief_bytes(until_ms) > batch.live_bytes
        if is_brief and self._lasting.groups:
            yield from self._flag_hiders(batch, until_ms)
            is_brief = 2 * batch.brief_bytes(until_ms) > batch.live_bytes
        with self._env.lock:
            self._batches.append(carried := self._new_batch())
        moves = batch.move_to(carried, until_ms, not is_brief)
        while True:
            with self._env.lock:
                for record in (moved := next(moves, [])):
                    self._env.catalog.note(record)
            if not moved:
                break
            yield
        self._share_out(batch.end + carried.end)
        return self._brief if is_brief else self._lasting

    def _share_out(self, first_bytes: int) -> None:
        """The second batch may take what the first leaves, with whatever is carried from it."""
        self._batches[1].limit_bytes = min(
            self._buffer_bytes - first_bytes, self._layout.limit_bytes
        )

    def _flag_hiders(self, batch: Batch, until_ms: int) -> Steps[None]:
        """A brief object that hides a lasting one must last too."""
        for records in slices_of(batch):
            suspects = [each for each in records if _may_hide(each, until_ms)]
            for count, record in enumerate(suspects, 1):
                group, older = self._lasting.find(record.space, record.key_hash, record.name, False)
                if group and not (older and older.flags & TOMBSTONE):
                    self._buffers.flag(record, LASTING)
                if count % PAGES_A_STEP == 0:
                    yield
            yield

    def _adopt(self, lasting: tuple[Group, ...], brief: tuple[Group, ...]) -> None:
        if self._pools.adopt(lasting, brief):
            self._lift_voids()

    def _lift_voids(self) -> None:
        """Those whose old versions have left with their groups."""
        oldest = [group.born for group in self._pools.oldest()]
        horizon = min(oldest, default=self._batches[0].born)
        for key_hash, _ in self._each_void():
            self._voids.lift(key_hash, horizon)

    def _write_back(self, batch: Batch) -> Steps[None]:
        """Fill a batch's gaps with the hot objects of the groups that its flush may push out."""
        if self._evicting:
            yield from self._hotness.harvest(lambda record: self._copy_if_newest(record, batch))

    def _copy_if_newest(self, record: Record, batch: Batch) -> None:
        newest = self.peek(record.space, record.key_hash, record.name)
        with self._env.lock:
            if (
                newest
                and newest.version == record.version
                and not self._is_superseded(record)
                and batch.fits(record, self._hot_bytes)
            ):
                self._on_flash(record)  # So that it is not counted twice.
                record.flags &= ~(SHADOWS | LASTING)  # The journal has not voided the original.
                self._buffers.put(record, batch)
                self._env.catalog.note(record)
