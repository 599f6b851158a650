"""Reads chunks: those that lie side by side at one go, and with no copy."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from zcachefs.policies.records import CHUNK_SPACE, Record
from zcachefs.policies.region.buffer import chunk_in
from zcachefs.policies.region.index import RegionIndex
from zcachefs.text.units import KIB
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.storage import ZStorage

Chunk = bytes | memoryview

_WIDEST_GAP_BYTES = 2 * PAGE_BYTES
"""An extent's padding and the next one's header."""
_DIRECT_STRETCH_BYTES, _CACHED_STRETCH_BYTES = 300 * KIB, 1100 * KIB
"""Short direct reads are checked while others come. The page cache would take a row of short ones
for a stream, and fetch what follows."""


class Place(NamedTuple):
    chunk_id: int
    region_id: int
    """0 unless the chunk is on the device alone."""
    offset: int
    end: int


class Fetching:
    """Needs no lock."""

    def __init__(
        self, storage: ZStorage, index: RegionIndex, record_of: Callable[[int, int], Record | None]
    ) -> None:
        self._storage = storage
        self._index = index
        self._record_of = record_of
        is_direct = storage.device.is_direct
        self.stretch_bytes = _DIRECT_STRETCH_BYTES if is_direct else _CACHED_STRETCH_BYTES

    def stretches(self, ids: Iterable[int]) -> Iterator[list[Place]]:
        """The chunks in their order, cut where one read will not do."""
        stretch: list[Place] = []
        for place in map(self._place_of, ids):
            if stretch and not self._continues(stretch, place):
                yield stretch
                stretch = []
            stretch.append(place)
        if stretch:
            yield stretch

    def read(self, stretch: list[Place]) -> list[Chunk | None]:
        """None for a chunk that is gone or damaged. They may have moved since."""
        region_id, start, salt = stretch[0].region_id, stretch[0].offset, self._storage.salt
        data = region_id and self._storage.view(region_id, start, stretch[-1].end - start)
        view = memoryview(data or b"")
        return [
            chunk_in(view[offset - start : end - start], salt, region_id, offset, chunk_id)
            or self._looked_up(chunk_id)
            for chunk_id, _, offset, end in stretch
        ]

    def _place_of(self, chunk_id: int) -> Place:
        if place := self._index.locate(CHUNK_SPACE, chunk_id):
            usage, region_id, offset, size = place
            if not (usage.buffers and offset >= usage.buffers[0].base):
                return Place(chunk_id, region_id, offset, offset + size)
        return Place(chunk_id, 0, 0, 0)

    def _continues(self, stretch: list[Place], place: Place) -> bool:
        return (
            place.region_id == stretch[0].region_id != 0
            and 0 <= place.offset - stretch[-1].end <= _WIDEST_GAP_BYTES
            and place.end - stretch[0].offset <= self.stretch_bytes
        )

    def _looked_up(self, chunk_id: int) -> Chunk | None:
        """As any record is, which finds one in memory or on the move, and deals with damage."""
        if not chunk_id:
            return b""
        record = self._record_of(CHUNK_SPACE, chunk_id)
        is_sound = record and (record.space == CHUNK_SPACE or record.version == chunk_id)
        return record.value if record and is_sound else None
