"""The journal's account of which subsets were written when.

Each write of a subset is journalled with its stamp. So recovery believes only the latest page, and
empties a subset whose latest page is lost rather than fall back on an older one.
"""

from collections.abc import Iterator
from enum import IntEnum

from zcachefs.policies.records import STORE_SPACE
from zcachefs.policies.table import VersionTable

_SUBSET_BITS = 40


class Entry(IntEnum):
    """An entry is an invalidation in `STORE_SPACE`, whose key is one of these plus the subset."""

    WRITTEN = 0
    COPIED = 1 << _SUBSET_BITS
    """Its page was only moved."""
    HIDES = 2 << _SUBSET_BITS
    """Beside one of the others: the page with that stamp hides something."""
    MERGED = 3 << _SUBSET_BITS
    """Of a hot subset: its whole set was written. It is one entry, so that no crash splits it."""


class Stamps:
    """The entries since the checkpoint, as recovery finds them."""

    def __init__(self, invalidations: VersionTable, subsets_a_set: int) -> None:
        self._invalidations = invalidations
        self._subsets_a_set = subsets_a_set

    def subsets(self) -> Iterator[int]:
        """All that were written or moved, some more than once."""
        for entry, subset, _ in self._entries():
            yield from range(subset, subset + (self._subsets_a_set if entry == Entry.MERGED else 1))

    def latest(self, subset: int) -> int:
        hot = subset - subset % self._subsets_a_set
        keys = subset + Entry.WRITTEN, subset + Entry.COPIED, hot + Entry.MERGED
        return max(self._invalidations.get(STORE_SPACE, key) for key in keys)

    def hides(self, subset: int) -> bool:
        """Whether its latest page does."""
        return self._invalidations.get(STORE_SPACE, subset + Entry.HIDES) >= self.latest(subset)

    def rewritten_sets(self) -> dict[int, int]:
        """Those that have taken their waiting objects, and when last."""
        stamps: dict[int, int] = {}
        for entry, subset, stamp in self._entries():
            if entry in (Entry.WRITTEN, Entry.MERGED):
                number = subset // self._subsets_a_set
                stamps[number] = max(stamps.get(number, 0), stamp)
        return stamps

    def _entries(self) -> Iterator[tuple[int, int, int]]:
        """Each as its `Entry`, its subset and its stamp."""
        for space, key, stamp in self._invalidations:
            if space == STORE_SPACE:
                subset = key % (1 << _SUBSET_BITS)
                yield key - subset, subset, stamp
