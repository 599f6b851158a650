"""The export's blocks as the cache has them, and which requests would only flush others out."""

from zcachefs.cache import Record
from zcachefs.cache.copies import Copies
from zcachefs.nbd.messages import Request

BLOCK_BYTES = 4096

_MOST_SCAN_BYTES = 256 << 20
_STREAMS = 32


def key_of(block: int) -> bytes:
    return block.to_bytes(7, "little")


def blocks_of(offset: int, length: int) -> range:
    return range(offset // BLOCK_BYTES, -(-(offset + length) // BLOCK_BYTES))


class Blocks:
    def __init__(self, copies: Copies) -> None:
        self._copies = copies
        self._cache = copies.cache
        self._folder = copies.folder
        self._scan_bytes = min(copies.capacity_bytes // 4, _MOST_SCAN_BYTES)
        self._streams: dict[int, int] = {}
        """Where sequential runs end, and how long they are."""

    def is_scan(self, offset: int, length: int) -> bool:
        """Whether a request continues a long sequential run. Call in the order of arrival."""
        self._streams[offset + length] = run = self._streams.pop(offset, 0) + length
        if len(self._streams) > _STREAMS:
            del self._streams[next(iter(self._streams))]
        return run > self._scan_bytes

    def read(self, requests: list[Request]) -> list[bytes | None]:
        """None for a request unless all of it is cached."""
        keys, ends, size = [], [], BLOCK_BYTES
        for request in requests:
            for block in blocks_of(request.offset, request.length):
                keys.append(key_of(block))
            ends.append(len(keys))
        records = self._cache.peek_each(self._folder, keys, size)
        found, first, hits = [], 0, 0
        for number, request in enumerate(requests):
            end = ends[number]
            found.append(data := _joined(records[first:end], request.offset % size, request.length))
            hits += 0 if data is None else end - first
            first = end
        self._copies.count_cached(hits * size, hits)
        return found


def _joined(records: list[Record | None], start: int, length: int) -> bytes | None:
    parts = []
    for record in records:
        if record is None:
            return None
        parts.append(record.value)
    return b"".join(parts)[start : start + length]
