"""The packed layout: sorted pages, and a ribbon filter a group, all in DRAM."""

import math
from collections.abc import Callable, Iterator

from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import Record
from zcachefs.policies.setgroup.group import Group
from zcachefs.policies.small import fences, ribbon
from zcachefs.policies.small.buffers import Batch, Buffers
from zcachefs.policies.small.packing import Contents, read_packed, write_packed
from zcachefs.policies.small.runs import RECORDS, Run
from zcachefs.policies.small.steps import Steps, finished
from zcachefs.zstorage.device import PAGE_BYTES

_BYTES_A_BUCKET = 256
_WRITEBACK_SHARE = 1 / 16
"""Of a batch, kept back for hot objects."""
_WASTED_READS = 0.8
"""For a miss, over all groups: the filters get as many bits as that takes."""
_LEAST_FILTER_BITS = 6


class PackedLayout:
    def __init__(self, env: Environment, kind: int = RECORDS, lane: int = 0) -> None:
        self._env = env
        self._kind = kind
        self._lane = lane
        self._index: tuple[tuple[Group, ...], tuple[bytes, ...]] = (), ()
        self.groups: tuple[Group, ...] = ()

    def resize(self, batch_bytes: int, capacity_bytes: int) -> None:
        self._batch_bytes = batch_bytes
        self.group_bytes = batch_bytes * 3 // 2  # Records of a third of a page fill it worst.
        group_count = capacity_bytes * 0.9 / batch_bytes
        self._bits = max(math.ceil(math.log2(group_count / _WASTED_READS)), _LEAST_FILTER_BITS)

    def new_batch(self) -> Batch:
        batch = Batch(self._batch_bytes, self._batch_bytes // _BYTES_A_BUCKET)
        batch.limit_bytes -= int(self._batch_bytes * _WRITEBACK_SHARE)
        return batch

    def batch_for(self, record: Record, buffers: Buffers) -> Batch | None:
        batch = buffers.batches[buffers.batches[0].exposed]
        return batch if batch.fits(record) else None

    def padding_bytes(self, batch: Batch) -> int:
        return PAGE_BYTES

    def write(self, batch: Batch) -> Steps[Group]:
        contents = yield from write_packed(self._env, batch, self._kind, self._lane)
        return (yield from self._group_of(contents))

    def rebuild(self, run: Run, visit: Callable[[list[Record]], None]) -> Group:
        return finished(self._group_of(read_packed(self._env, run, visit)))

    def adopt(self, groups: tuple[Group, ...]) -> None:
        self.groups = groups
        self._index = groups, tuple(group.filter for group in groups)

    def may_hold(self, key_hash: int) -> bool:
        return ribbon.first_holder(self._index[1], key_hash, 0) >= 0

    def candidates(self, key_hash: int) -> Iterator[tuple[Group, int]]:
        groups, filters = self._index
        at = -1
        while (at := ribbon.first_holder(filters, key_hash, at + 1)) >= 0:
            group = groups[at]
            for page in fences.pages_of(group.fences, key_hash, key_hash):
                yield group, group.run.starts[0] + page

    def cool(self, group: Group) -> None:
        """With no index cache to tell what is recent, only `hotness` limits how old a hit is."""

    def has_work(self) -> bool:
        return False

    def work(self) -> None:
        pass

    def regions(self) -> Iterator[int]:
        return iter(())

    def memory_bytes(self) -> int:
        return 0

    def state(self) -> None:
        return None

    def restore(self, state: None) -> None:
        pass

    def _group_of(self, contents: Contents) -> Steps[Group]:
        hashes, run = contents.hashes, contents.run
        # Each stop leaves a small group. More bits keep many of those from wasting reads.
        smallness = self._batch_bytes // (run.page_count * PAGE_BYTES) // 2
        bits = self._bits + smallness.bit_length()
        its_filter = yield from ribbon.build(hashes, bits, run.serial)
        counts = contents.objects, contents.live_bytes, len(hashes)
        return Group(run, *counts, its_filter, contents.fences)
