"""Which set-groups may hold a key: a few quotient tables, however many groups there are.

A table cannot be changed, which is what lets it be packed so tightly. So each group gets its own,
and small tables are merged into large ones in the background, less the groups that have gone.

A table holds no keys, so its buckets cannot be split later. Their number is chosen for a full
device of objects like those being written. When these change in size, later groups get another
number, and are merged only with each other.
"""

import math
from array import array
from collections.abc import Iterator
from itertools import groupby, islice
from operator import attrgetter
from typing import Any

from zcachefs.policies.setgroup.quotients import TAGS, Table
from zcachefs.policies.small.steps import Steps

_WASTED_READS = 0.27
"""For a miss in a full cache. Each halving would cost a bit an object."""
_MOST_EXCESS, _MOST_SHORTFALL = _WASTED_READS / 32, _WASTED_READS / 16
_RECENT_SHARE = 1 / 32
_MERGE_RATIO = 32
"""A table takes in the newer ones once they are this much smaller, and no more."""
_CODING_BITS = 1.9
"""1.5 for the Rice code; the rest for the blocks' starts, and the entries of groups gone."""
_SHARDS_A_STEP = 4
_BYTES_A_SHARD, _BYTES_A_TABLE = 56, 200


def bits_an_entry(group_count: float) -> float:
    """In a full cache."""
    return math.log2(group_count / _WASTED_READS) + _CODING_BITS


class GroupIndex:
    """Groups are numbered as they come. Changes need the turn."""

    def __init__(self) -> None:
        self.tables: list[Table] = []
        """Newest first. Changed in place, so that `holders` never sees a merge half published."""
        self.first = self.end = 0
        """The numbers of the groups that there are."""
        self._buckets = 0
        self._excess = 0.0
        """The reads that a miss wastes in the groups that have those buckets, less their due."""
        self._recent_entries = 0.0
        """What a full device would hold of the latest groups' objects."""
        self._merging: Steps[None] | None = None
        self._due: list[Table] = []

    @property
    def memory_bytes(self) -> int:
        return sum(
            each.size_bytes + _BYTES_A_SHARD * each.shard_count + _BYTES_A_TABLE
            for each in self.tables
        )

    def add(self, hashes: "array[int]", share: float) -> Steps[None]:
        """The next group: its hashes in order, and the share of the device that it takes.

        Until `count_in`, its number may be given again.
        """
        self.work()  # Runs that are too short for background work leave no pile of tables.
        self._choose_buckets(len(hashes), min(share, 1))
        table, at = Table(self._buckets, self.end, self.end + 1, len(hashes)), 0
        for number in range(table.shard_count):
            at = table.take_hashes(number, hashes, at)
            if (number + 1) % _SHARDS_A_STEP == 0:
                yield
        self.tables.insert(0, table)

    def count_in(self) -> None:
        self.end += 1

    def keep(self, group_count: int) -> None:
        """Only the newest so many groups are left."""
        self.first = max(self.end - group_count, 0)
        self._review()

    def has_work(self) -> bool:
        return bool(self._due)

    def work(self) -> None:
        if self._due:
            merging = self._merging = self._merging or self._merge(self._due)
            if len(list(islice(merging, _SHARDS_A_STEP))) < _SHARDS_A_STEP:
                self._merging = None
                self._review()

    def snapshot(self) -> tuple[Any, list[bytes]]:
        """A merge that is under way leaves one table more, and some entries twice."""
        shapes = [(each.buckets, each.first, each.end, each.planned) for each in self.tables]
        state = self.end, self._buckets, self._excess, self._recent_entries, shapes
        return state, [shard for table in self.tables for shard in table.dump()]

    def restore(self, state: Any, blobs: Iterator[bytes]) -> None:
        self.end, self._buckets = map(int, state[:2])
        self._excess, self._recent_entries = map(float, state[2:4])
        for shape in state[4]:
            table = Table(*shape)
            for number in range(table.shard_count):
                table.load(number, next(blobs))
            self.tables.append(table)

    def _choose_buckets(self, entries: int, share: float) -> None:
        weight = min(share / _RECENT_SHARE, 1)
        self._recent_entries += (entries / share - self._recent_entries) * weight
        if self._buckets:
            self._excess *= 1 - share
            self._excess += entries / (self._buckets * TAGS) - _WASTED_READS * share
        if not (self._buckets and -_MOST_SHORTFALL < self._excess < _MOST_EXCESS):
            most_entries = max(entries / share, self._recent_entries)
            self._buckets, self._excess = int(most_entries / _WASTED_READS / TAGS) + 1, 0

    def _review(self) -> None:
        self.tables[:] = [each for each in self.tables if each.end > self.first]
        if not self._merging:
            self._due = self._next_to_merge()

    def _next_to_merge(self) -> list[Table]:
        all_entries = sum(each.count for each in self.tables)
        for buckets, run in groupby(self.tables, attrgetter("buckets")):
            tables, due, newer_entries = list(run), 0, 0
            for count, table in enumerate(tables, 1):
                dead_entries = table.count * (self.first - table.first) / (table.end - table.first)
                takes_in = _MERGE_RATIO * newer_entries >= table.count or buckets != self._buckets
                if (count > 1 and takes_in) or _MERGE_RATIO * dead_entries > all_entries:
                    due = count
                newer_entries += table.count
            if due:
                return tables[:due]
        return []

    def _merge(self, sources: list[Table]) -> Steps[None]:
        """A shard at a time, so it takes no more memory than the sources give up."""
        end = max(each.end for each in sources)
        first = min(max(min(each.first for each in sources), self.first), end - 1)
        planned = sum(
            each.count * max(each.end - max(each.first, first), 0) // (each.end - each.first)
            for each in sources
        )
        merged = Table(sources[0].buckets, first, end, planned)
        self.tables.insert(self.tables.index(sources[0]), merged)
        for number in range(merged.shard_count):
            merged.take_over(number, sources)
            yield
        self.tables[:] = [each for each in self.tables if each not in sources]
