"""Reads chunks: those that lie side by side at one go, and with no copy."""

from collections.abc import Callable, Iterable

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


class Place:
    def __init__(self, chunk_id: int, region_id: int = 0, offset: int = 0, end: int = 0) -> None:
        self.chunk_id = chunk_id
        self.region_id = region_id
        """0 unless the chunk is on the device alone."""
        self.offset, self.end = offset, end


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

    def stretches(self, ids: Iterable[int]) -> list[list[Place]]:
        """The chunks in their order, cut where one read will not do."""
        stretches: list[list[Place]] = []
        for chunk_id in ids:
            place = self._place_of(chunk_id)
            if stretches and self._continues(stretches[-1][0], stretches[-1][-1], place):
                stretches[-1].append(place)
            else:
                stretches.append([place])
        return stretches

    def read(self, stretch: list[Place]) -> list[Chunk | None]:
        """None for a chunk that is gone or damaged. They may have moved since."""
        first, last, salt, chunks = stretch[0], stretch[-1], self._storage.salt, []
        data = self._storage.view(first.region_id, first.offset, last.end - first.offset)
        view = memoryview(data or b"")
        for place in stretch:
            its_view = view[place.offset - first.offset : place.end - first.offset]
            chunk = chunk_in(its_view, salt, place.region_id, place.offset, place.chunk_id)
            chunks.append(chunk or self._looked_up(place.chunk_id))
        return chunks

    def _place_of(self, chunk_id: int) -> Place:
        if found := self._index.locate(CHUNK_SPACE, chunk_id):
            buffers = found.usage.buffers
            if not (buffers and found.offset >= buffers[0].base):
                return Place(chunk_id, found.usage.region, found.offset, found.offset + found.size)
        return Place(chunk_id)

    def _continues(self, first: Place, last: Place, place: Place) -> bool:
        return (
            place.region_id == first.region_id != 0
            and 0 <= place.offset - last.end <= _WIDEST_GAP_BYTES
            and place.end - first.offset <= self.stretch_bytes
        )

    def _looked_up(self, chunk_id: int) -> Chunk | None:
        """As any record is, which finds one in memory or on the move, and deals with damage."""
        if not chunk_id:
            return b""
        record = self._record_of(CHUNK_SPACE, chunk_id)
        is_sound = record and (record.space == CHUNK_SPACE or record.version == chunk_id)
        return record.value if record and is_sound else None
