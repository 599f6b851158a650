"""The paper's layout: a page a hash bucket, early eviction, and filters in the index pool."""

from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from typing import Any

from zcachefs.policies.hashes import part_of
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.setgroup import blooms
from zcachefs.policies.setgroup.group import Group
from zcachefs.policies.setgroup.index_pool import IndexCache, IndexGroup, write_index_group
from zcachefs.policies.small.buffers import SHADOWS, Batch, Buffers
from zcachefs.policies.small.pages import PAYLOAD_BYTES, count_fitting
from zcachefs.policies.small.runs import BYTES_A_REGION, Run, RunWriter
from zcachefs.policies.small.steps import Steps
from zcachefs.zstorage.device import PAGE_BYTES

_FILTER_BITS_AN_OBJECT = 14
_INDEX_GROUPS = 4
"""In a full pool, if a page can hold that many filters for each set."""
_LEAST_FILL = 0.25
"""Below this, a full set is flushed rather than evicted from."""
_SPARSENESS = 8
_SETS_A_STEP = 32
_SETS_SHIFT = 10
"""A page's `note` has its group's number of sets from this bit up, and below it a filter's size."""


def _set_counts(batch: Batch) -> Iterator[int]:
    """To try in turn. The nearly empty group that a stop may leave gets few, to push less out."""
    count = _SPARSENESS * batch.live_bytes // PAGE_BYTES + 1
    while 4 * count < batch.bucket_count:
        yield count
        count *= 2


def _sets_of(batch: Batch) -> tuple[int, Iterable[list[Record]]]:
    for count in _set_counts(batch):
        sets: list[list[Record]] = [[] for _ in range(count)]
        for record in batch.records(0, batch.bucket_count):
            sets[part_of(record.key_hash, count)].append(record)
        if all(count_fitting(records, 0) == len(records) for records in sets):
            return count, sets
    return batch.bucket_count, (batch.records(number, 1) for number in range(batch.bucket_count))


class SetsLayout:
    batch_share = 1 / 2

    def __init__(self, env: Environment) -> None:
        self._env = env
        self._evictions = 0
        self._depth = 2 if env.options["queue"] else 1
        self._cache = IndexCache(env)
        self._pooled: tuple[IndexGroup, ...] = ()
        self._view: tuple[list[Group], list[tuple[IndexGroup, list[Group]]]] = [], []
        """The groups with filters in DRAM, then each index group with those of its that remain."""
        self.groups: tuple[Group, ...] = ()

    def resize(self, batch_bytes: int, buffer_bytes: int) -> None:
        self.limit_bytes = batch_bytes
        self._set_count = max(batch_bytes * 15 // 16 // PAGE_BYTES, 1)
        self._evictions_a_flush = self._env.options["delay"] * self._set_count // 1000
        self.group_bytes = self._set_count * PAGE_BYTES

    def new_batch(self) -> Batch:
        self._evictions = 0
        return Batch(self.limit_bytes, self._set_count, PAYLOAD_BYTES)

    def batch_for(self, record: Record, buffers: Buffers) -> Batch | None:
        for batch in buffers.batches[: self._depth]:
            if not batch.exposed and batch.fits(record):
                return batch
        front = buffers.batches[0]
        if front.exposed or front.live_bytes < _LEAST_FILL * self.group_bytes:
            return None
        if 2 * self._env.storage.tick < self._env.storage.capacity_bytes:
            return None  # A cache with this much room should lose nothing.
        residents = front.records(front.bucket_of(record.key_hash), 1)
        for victim in sorted(residents, key=lambda each: each.version):
            if self._evictions >= self._evictions_a_flush:
                break
            if not victim.flags & TOMBSTONE and self._evict(victim, front, buffers, record):
                return front
        return None

    def padding_bytes(self, batch: Batch) -> int:
        return next(_set_counts(batch), batch.bucket_count) * PAGE_BYTES - batch.live_bytes

    def write(self, batch: Batch) -> Steps[Group]:
        set_count, sets = _sets_of(batch)
        size, filters = self._filter_bytes(batch.count / set_count), bytearray()
        objects, live_bytes = batch.objects, batch.live_bytes
        with RunWriter(self._env) as writer:
            for records in sets:
                filters += blooms.build(records, size)
                writer.add(records, note=set_count << _SETS_SHIFT | size)
                if writer.run.end % _SETS_A_STEP == 0:
                    yield
        counts = objects, live_bytes, writer.record_count
        return Group(writer.run, *counts, bytes(filters), set_count=set_count)

    def rebuild(self, run: Run, visit: Callable[[list[Record]], None]) -> Group:
        group, filters = Group(run, 0, 0, 0, b"\0", set_count=1), bytearray()
        for page in run.pages(self._env.storage):
            group.set_count, size = divmod(page.note, 1 << _SETS_SHIFT)
            if group.set_count * PAGE_BYTES > self._env.storage.device.geometry.size_bytes:
                raise ValueError("a set-group has more sets than the device has pages")
            filters = filters or bytearray(group.set_count * size)
            records = page.records(self._env.hasher)
            visit(records)
            filters[page.number * size : (page.number + 1) * size] = blooms.build(records, size)
            group.record_count = page.ordinal + len(records)
        group.filter = bytes(filters) or group.filter
        return group

    def adopt(self, groups: tuple[Group, ...]) -> None:
        """Index groups cover the oldest groups, in order; the very oldest may have gone."""
        by_name = {group.run.regions[0]: group for group in groups}
        pooled = [
            (index, [by_name[name] for name in index.members if name in by_name])
            for index in self._pooled
        ]
        pooled = [(index, members) for index, members in pooled if members]
        self._pooled = tuple(index for index, _ in pooled)
        self._view = list(groups[: len(groups) - sum(len(each) for _, each in pooled)]), pooled
        self.groups = groups
        in_dram = sum(len(group.filter) for group in self._view[0])
        pool = sum(index.filter_bytes * each[0].set_count * len(each) for index, each in pooled)
        self._cache.resize(int((pool + in_dram) * self._env.options["index_cache"]) - in_dram)

    def may_hold(self, key_hash: int) -> bool:
        return any(self._candidates(key_hash, self._cached))

    def candidates(self, key_hash: int) -> Iterator[tuple[Group, int]]:
        return self._candidates(key_hash, self._cache.fetch)

    def cool(self, group: Group) -> None:
        """Forget the hits in sets whose PBFG is not cached, as nearly as bytes of the map allow."""
        for index, members in self._view[1]:
            if group.hot and group in members:
                step = len(group.hot) * index.sets_a_page / group.set_count
                for number in range(index.run.end):
                    if not self._cached(index, number):
                        start, end = int(number * step), int((number + 1) * step)
                        group.hot[start:end] = bytes(len(group.hot[start:end]))

    def has_work(self) -> bool:
        return bool(self._next_index_group())

    def work(self) -> None:
        members = self._next_index_group()
        self._pooled = (write_index_group(self._env, members), *self._pooled)
        self.adopt(self.groups)
        for group in members:
            group.filter = b""

    def regions(self) -> Iterator[int]:
        return (region for index in self._pooled for region in index.run.regions)

    def memory_bytes(self) -> int:
        return self._cache.memory_bytes + BYTES_A_REGION * len(list(self.regions()))

    def snapshot_bytes(self) -> int:
        return 0

    def snapshot(self) -> tuple[Any, list[bytes]]:
        return [(each.run.state(), each.members, each.filter_bytes) for each in self._pooled], []

    def restore(self, state: Any, blobs: Iterator[bytes]) -> None:
        self._pooled = tuple(
            IndexGroup(Run.restored(run), list(map(int, members)), int(size))
            for run, members, size in state
        )
        if not all(index.sets_a_page > 0 for index in self._pooled):
            raise ValueError("an index group does not fit its pages")

    def _cached(self, index: IndexGroup, number: int) -> bytes:
        """Empty if it is not. Here, not in `IndexCache`, because a write must find it compiled."""
        return self._cache.pages.get((index.run.serial, number), b"")

    def _candidates(
        self, key_hash: int, page_of: Callable[[IndexGroup, int], bytes]
    ) -> Iterator[tuple[Group, int]]:
        in_dram, pooled = self._view
        for group in in_dram:
            number, filters = part_of(key_hash, group.set_count), group.filter
            if blooms.holders(filters, number, 1, len(filters) // group.set_count, key_hash):
                yield group, number
        for index, members in pooled:
            number = part_of(key_hash, members[0].set_count)
            page, row = divmod(number, index.sets_a_page)
            first, payload = row * len(index.members), page_of(index, page)
            for at in blooms.holders(payload, first, len(members), index.filter_bytes, key_hash):
                yield members[at], number

    def _evict(self, victim: Record, front: Batch, buffers: Buffers, incoming: Record) -> bool:
        """True if that made room. What may hide an older version leaves a tombstone."""
        if victim.flags & SHADOWS:
            key = victim.space, victim.key_hash, victim.name
            tombstone = Record(*key, b"", victim.version, flags=TOMBSTONE | SHADOWS)
            if not front.fits(tombstone):
                return False
            buffers.put(tombstone, front)
        else:
            buffers.discard(victim)
        self._evictions += 1
        self._env.counters.departed["evicted"] += 1
        return front.fits(incoming)

    def _filter_bytes(self, objects_a_set: float) -> int:
        """As the last group's while that is near enough, so that they can share an index group."""
        size = max(round(objects_a_set * _FILTER_BITS_AN_OBJECT / 8), 2)
        for group in self._view[0][:1]:
            last = len(group.filter) // group.set_count
            size = last if 0.8 * size <= last <= 1.25 * size else size
        return size

    def _next_index_group(self) -> list[Group]:
        """The oldest groups with filters in DRAM, once enough of one shape have gathered."""
        waiting = self._view[0][::-1]
        if not waiting:
            return []
        shape = set_count, size = waiting[0].set_count, len(waiting[0].filter)
        alike = list(takewhile(lambda each: (each.set_count, len(each.filter)) == shape, waiting))
        wanted = self._env.storage.capacity_bytes // self.group_bytes // _INDEX_GROUPS
        fitting = min(self._set_count, set_count) * PAYLOAD_BYTES // size
        wanted = max(min(wanted, fitting), 1)
        return alike[:wanted][::-1] if len(alike) >= wanted or len(alike) < len(waiting) else []
