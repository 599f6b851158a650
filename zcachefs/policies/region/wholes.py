"""Keeps a chunked value one object: its chunks share its manifest's standing, and its fate."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import CHUNK_SPACE, CHUNKED, Record
from zcachefs.policies.region import manifests
from zcachefs.policies.region.index import RegionIndex
from zcachefs.policies.region.links import Links
from zcachefs.policies.region.reuse import READ
from zcachefs.policies.region.usage import Usage


class Whole(NamedTuple):
    head: Record
    place: tuple[Usage, int, int, int]
    """Where the manifest lay when it was read."""


class Wholes:
    """Needs the lock, unless a method says otherwise."""

    def __init__(
        self, env: Environment, index: RegionIndex, read: Callable[[int, int], Record | None]
    ) -> None:
        self._env = env
        self._index = index
        self._read = read
        self.links = Links()

    def adopt(self, head: Record, *, written: bool) -> None:
        """A new value's fair time starts, for all of it, when its manifest is `written`."""
        index, key = self._index, (head.space, head.key_hash)
        index.follow(manifests.ids_of(head), *key, self._env.now_ms)
        is_new = written and index.standing_for(*key) < READ
        for usage in self._usages_of(head):
            self.links.add(usage.region, *key)
            if is_new:
                usage.written_at = index.reuse.clock

    def disown(self, head: Record) -> None:
        """A manifest is about to be removed; its chunks may live on under another name."""
        for usage in self._usages_of(head):
            self.links.remove(usage.region, head.key_hash)

    def free(self, ids: Iterable[int]) -> list[int]:
        """Those that an open file pins are left for it to free. Returns the others."""
        index = self._index
        freed = [chunk_id for chunk_id in ids if not index.is_pinned(CHUNK_SPACE, chunk_id)]
        for chunk_id in freed:
            index.remove(CHUNK_SPACE, chunk_id)
        return freed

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
        """Returns the keys that were linked to that region."""
        keys = self.links.of(region_id)
        for _, key_hash in keys:
            self.links.remove(region_id, key_hash)
        return keys

    def _usages_of(self, head: Record) -> set[Usage]:
        usages = self._index.usages_of(manifests.ids_of(head))
        if place := self._index.locate(head.space, head.key_hash):
            usages.add(place[0])
        return {usage for usage in usages if usage.region}  # Staging is never evicted.
