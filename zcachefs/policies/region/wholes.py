"""Keeps a chunked value one object: its parts share its manifest's standing, and its fate.

So a file with hard links goes as one: a link that is evicted takes the inode along, and without
that the other links are dead.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import CHUNK_SPACE, CHUNKED, Record
from zcachefs.policies.region import manifests
from zcachefs.policies.region.index import RegionIndex
from zcachefs.policies.region.residents import Residents
from zcachefs.policies.region.reuse import READ
from zcachefs.policies.region.usage import Location, Usage


class Whole(NamedTuple):
    head: Record
    place: Location
    """Where the manifest lay when it was read."""


class Wholes:
    """Needs the lock, unless a method says otherwise."""

    def __init__(
        self, env: Environment, index: RegionIndex, read: Callable[[int, int], Record | None]
    ) -> None:
        self._env = env
        self._index = index
        self._read = read
        self.residents = Residents()
        self.open_inodes: set[int] = set()
        """Neither they nor their links are evicted."""
        self.spared: set[int] = set()
        """Chunks that would have been freed but for a pin."""

    def adopt(self, head: Record, *, written: bool) -> None:
        """A long new value's fair time starts, for all of it, when its manifest is `written`."""
        index, key, ids = self._index, (head.space, head.key_hash), manifests.ids_of(head)
        index.follow(ids, *key, self._env.now_ms)
        is_new = written and len(ids) > 1 and index.standing_for(*key) < READ
        for usage in self._usages_of(head):
            self.residents.add(usage.region, *key)
            if is_new:
                usage.written_at = index.reuse.clock

    def disown(self, head: Record) -> None:
        """A manifest is about to be removed; its chunks may live on under another name."""
        for usage in self._usages_of(head):
            self.residents.remove(usage.region, head.key_hash)

    def free(self, ids: Iterable[int]) -> list[int]:
        """Those that an open file pins are left for it to free. Returns the others."""
        index, freed = self._index, []
        for part_id in ids:
            if index.is_pinned(CHUNK_SPACE, part_id):
                self.spared.add(part_id)
            elif part_id not in self.open_inodes:
                self.spared.discard(part_id)
                index.remove(CHUNK_SPACE, part_id)
                freed.append(part_id)
        return freed

    def is_open(self, head: Record) -> bool:
        """Whether it is an open inode that has not expired, or a link to one that is open."""
        inode = head.key_hash if head.space == CHUNK_SPACE else manifests.inode_of(head)
        return inode in self.open_inodes and not 0 < head.expires_ms <= self._env.now_ms

    def read(self, keys: Iterable[tuple[int, int]]) -> Iterator[Whole]:
        """Those of the keys that are chunked values. Reads the device, so without the lock."""
        for space, key_hash in keys:
            place = self._index.is_chunked(space, key_hash) and self._index.locate(space, key_hash)
            if place and (head := self._read(space, key_hash)) and head.flags & CHUNKED:
                head.key_hash = key_hash
                yield Whole(head, place)

    def is_current(self, whole: Whole) -> bool:
        return self._index.locate(whole.head.space, whole.head.key_hash) == whole.place

    def settle(self, head: Record) -> bool:
        """Some of its parts may have moved or gone. True if that evicts the manifest too."""
        index, ids = self._index, manifests.ids_of(head)
        if index.holds(head.space, head.key_hash) and index.holds_chunks(ids):
            self.adopt(head, written=False)
            return False
        self.disown(head)
        self.free(ids)
        return index.evict(head.space, head.key_hash)

    def forget(self, region_id: int) -> list[tuple[int, int]]:
        """Returns the keys that were its residents."""
        keys = self.residents.of(region_id)
        for _, key_hash in keys:
            self.residents.remove(region_id, key_hash)
        return keys

    def _usages_of(self, head: Record) -> set[Usage]:
        usages = self._index.usages_of(manifests.ids_of(head))
        if place := self._index.locate(head.space, head.key_hash):
            usages.add(place.usage)
        return {usage for usage in usages if usage.region}  # Staging is never evicted.
