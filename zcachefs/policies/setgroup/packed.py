"""The packed layout: sorted pages, and one index of all the groups, in DRAM."""

from collections.abc import Callable, Iterator
from typing import Any

from zcachefs.gc.watermarks import HIGH_SHARE
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import Record
from zcachefs.policies.setgroup.group import Group
from zcachefs.policies.setgroup.index import GroupIndex
from zcachefs.policies.setgroup.quotients import holders
from zcachefs.policies.small import fences, ribbon
from zcachefs.policies.small.buffers import Batch, Buffers
from zcachefs.policies.small.packing import Contents, read_packed, write_packed
from zcachefs.policies.small.runs import RECORDS, Run
from zcachefs.policies.small.steps import Steps, finished
from zcachefs.zstorage.device import PAGE_BYTES

_BYTES_A_BUCKET = 256
_WRITEBACK_SHARE = 1 / 16
"""Of a batch, kept back for hot objects."""


class PackedLayout:
    batch_share = 15 / 16
    """The rest takes the writes that come during a flush."""

    def __init__(self, env: Environment, kind: int = RECORDS, lane: int = 0) -> None:
        self._env = env
        self._kind = kind
        self._lane = lane
        self._index = GroupIndex()
        self._view: tuple[tuple[Group, ...], int, list[Group]] = (), 0, []
        """The groups, the number after the first's, and the last, which have filters instead."""
        self._written: Group | None = None
        """The latest, until it is adopted."""
        self.groups: tuple[Group, ...] = ()

    def resize(self, batch_bytes: int, buffer_bytes: int) -> None:
        self._batch_bytes = batch_bytes
        self._flush_at_bytes = int(buffer_bytes * self.batch_share * (1 - _WRITEBACK_SHARE))
        self.limit_bytes = int(batch_bytes * (1 - _WRITEBACK_SHARE))
        self.group_bytes = batch_bytes * 3 // 2  # Records of a third of a page fill it worst.

    def new_batch(self) -> Batch:
        return Batch(self._batch_bytes, self._batch_bytes // _BYTES_A_BUCKET)

    def batch_for(self, record: Record, buffers: Buffers) -> Batch | None:
        batch, second = buffers.batches[0], buffers.batches[1]
        if batch.exposed:
            batch = second
        else:
            room_bytes = self._flush_at_bytes - second.end - batch.minority_bytes
            batch.limit_bytes = min(room_bytes, self.limit_bytes)
        return batch if batch.fits(record) else None

    def padding_bytes(self, batch: Batch) -> int:
        return PAGE_BYTES

    def write(self, batch: Batch) -> Steps[Group]:
        contents = yield from write_packed(self._env, batch, self._kind, self._lane)
        self._written = group = yield from self._group_of(contents)
        return group

    def rebuild(self, run: Run, visit: Callable[[list[Record]], None]) -> Group:
        group = finished(self._group_of(read_packed(self._env, run, visit)))
        self._index.count_in()
        return group

    def adopt(self, groups: tuple[Group, ...]) -> None:
        if groups and groups[0] is self._written:
            self._written = None
            self._index.count_in()
        self.groups = groups
        self._view = groups, self._index.end, [group for group in groups if group.filter]
        self._index.keep(len(groups))

    def may_hold(self, key_hash: int) -> bool:
        return bool(self._holders(key_hash))

    def candidates(self, key_hash: int) -> Iterator[tuple[Group, int]]:
        for group in self._holders(key_hash):
            for page in fences.pages_of(group.fences, key_hash, key_hash):
                yield group, group.run.starts[0] + page

    def cool(self, group: Group) -> None:
        """With no index cache to tell what is recent, only `hotness` limits how old a hit is."""

    def has_work(self) -> bool:
        """Not while a checkpoint holds on to the tables that a merge would free."""
        return self._index.has_work() and not self._env.storage.journal.successor

    def work(self) -> None:
        self._index.work()

    def regions(self) -> Iterator[int]:
        return iter(())

    def memory_bytes(self) -> int:
        return self._index.memory_bytes

    def snapshot_bytes(self) -> int:
        return self._index.memory_bytes

    def snapshot(self) -> tuple[Any, list[bytes]]:
        return self._index.snapshot()

    def restore(self, state: Any, blobs: Iterator[bytes]) -> None:
        if state is not None:
            self._index.restore(state, blobs)

    def _holders(self, key_hash: int) -> list[Group]:
        groups, end, with_filters = self._view
        numbers = holders(self._index.tables, key_hash, max(end - len(groups), 0))
        found = [groups[end - 1 - number] for number in numbers if number < end]
        if with_filters:
            found += [each for each in with_filters if ribbon.may_hold(each.filter, key_hash)]
        return found

    def _group_of(self, contents: Contents) -> Steps[Group]:
        hashes, run = contents.hashes, contents.run
        group = Group(run, contents.objects, contents.live_bytes, len(hashes), b"", contents.fences)
        usable_bytes = self._env.storage.capacity_bytes * (1 - HIGH_SHARE)
        yield from self._index.add(hashes, run.page_count * PAGE_BYTES / usable_bytes)
        return group
