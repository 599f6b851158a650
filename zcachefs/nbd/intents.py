"""The dirty-range journal: what the cache durably knows of the origin, in one note."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from zcachefs.cache.copies import Copies
from zcachefs.nbd.origin import Origin

RANGE_BYTES = 1 << 20

_MOST_DIRTY = 1024
_LEASE_NS = 10**9
"""Our own writes change a file's ctime too, so they are only made within a recorded lease."""
_LONGEST_WRITE_NS = 10**9
_MOST_DOUBTED_BYTES = 1 << 30


class Intents:
    """Every method may wait for a device."""

    def __init__(self, copies: Copies, origin: Origin) -> None:
        self._copies = copies
        self._origin = origin
        self._identity = origin.identity
        self._lock = threading.Lock()
        self._dirty: frozenset[int] = frozenset()
        self._writing: Counter[int] = Counter()
        self._recent: set[int] = set()
        """Written since `settle` last ran."""
        self._lease_ns = 0
        self._changed_ns = origin.changed_ns

    @property
    def is_settled(self) -> bool:
        return not self._dirty

    def doubted_ranges(self) -> list[int] | None:
        """Where the cache may differ from the origin since the last run; None if anywhere."""
        if (saved := self._copies.recall(self._identity)) is None:
            return None
        dirty: list[int] = saved["dirty"]
        if self._changed_ns == saved["changed_ns"]:
            return dirty
        if not saved["changed_ns"] < self._changed_ns <= saved["lease_ns"] + _LONGEST_WRITE_NS:
            return None
        # The last change may be ours, or another's just after the crash. If cheap, make sure.
        size = self._origin.size_bytes
        return list(range(-(-size // RANGE_BYTES))) if size <= _MOST_DOUBTED_BYTES else dirty

    def begin(self) -> None:
        """The cache now agrees with the origin."""
        self._origin.flush(with_times=True)
        self._save(frozenset(), 0)

    @contextmanager
    def writing(self, offset: int, length: int) -> Iterator[None]:
        ranges = range(offset // RANGE_BYTES, (offset + length - 1) // RANGE_BYTES + 1)
        if len(self._dirty) > _MOST_DIRTY:
            self.settle(everything=True)
        with self._lock:
            now_ns = time.time_ns()
            if not self._dirty.issuperset(ranges) or now_ns > self._lease_ns:
                self._save(self._dirty.union(ranges), now_ns + _LEASE_NS)
            self._writing.update(ranges)
            self._recent.update(ranges)
        try:
            yield
        finally:
            with self._lock:
                self._writing -= Counter(ranges)

    def settle(self, *, everything: bool = False) -> None:
        """Clear the ranges that have gone quiet, once what was written to them is durable."""
        with self._lock:
            dirty = frozenset(self._writing).union(() if everything else self._recent)
            self._recent = set()
            if dirty != self._dirty:
                self._origin.flush(with_times=True)
                if not dirty:
                    self._note_own_changes()
                self._save(dirty & self._dirty, self._lease_ns if dirty else 0)

    def _note_own_changes(self) -> None:
        """A later change is another's, and must go on showing."""
        if (changed_ns := self._origin.changed_ns) <= self._lease_ns + _LONGEST_WRITE_NS:
            self._changed_ns = changed_ns

    def _save(self, dirty: frozenset[int], lease_ns: int) -> None:
        """This also makes every removal so far durable."""
        self._copies.remember(
            self._identity, changed_ns=self._changed_ns, lease_ns=lease_ns, dirty=sorted(dirty)
        )
        self._dirty, self._lease_ns = dirty, lease_ns
