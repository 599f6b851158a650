"""The export's blocks as the cache has them, and which requests would only flush others out.

Stretches of zeros are not kept. A block of zeros among others is kept as an empty value, or every
read across it would go to the origin.
"""

from collections.abc import Container

from zcachefs.cache import Record
from zcachefs.cache.copies import Copies
from zcachefs.errors import DeviceError
from zcachefs.nbd.messages import Request
from zcachefs.nbd.origin import BLOCK_BYTES, blocks_of
from zcachefs.nbd.trust import Trust

_MOST_SCAN_BYTES = 256 << 20
_STREAMS = 32
_STRETCH_BYTES = 16 * BLOCK_BYTES
_ZEROS = bytes(BLOCK_BYTES)
_ZERO_STRETCH = bytes(_STRETCH_BYTES)
_BLOCKS_A_BATCH = 1024


def key_of(block: int) -> bytes:
    return block.to_bytes(7, "little")


class Blocks:
    """No failure of the cache's device gets past it."""

    def __init__(self, copies: Copies, size_bytes: int, cutoff_bytes: int | None) -> None:
        """A cut-off of 0 is none, and None is the default."""
        self._copies = copies
        self._cache = copies.cache
        self._folder = copies.folder
        self.trust = Trust()
        self._size_bytes = size_bytes
        default_bytes = min(copies.capacity_bytes // 4, _MOST_SCAN_BYTES)
        self._cutoff_bytes = default_bytes if cutoff_bytes is None else min(cutoff_bytes, 1 << 62)
        self._streams: dict[int, int] = {}
        """Where sequential runs end, and how long they are."""

    def is_scan(self, offset: int, length: int) -> bool:
        """Whether a request continues a long sequential run. Call in the order of arrival."""
        self._streams[offset + length] = run = self._streams.pop(offset, 0) + length
        if len(self._streams) > _STREAMS:
            del self._streams[next(iter(self._streams))]
        return run > self._cutoff_bytes > 0

    def read(self, requests: list[Request]) -> list[bytes | None]:
        """None for a request unless all of it is cached."""
        keys, ends, size, is_sure = [], [], BLOCK_BYTES, self.trust.is_whole
        for request in requests:
            if is_sure or self.trust.extends_to(request.offset, request.length):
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

    def values(self, blocks: range | list[int]) -> dict[int, bytes]:
        """Of those that are cached, trusted or not. The last may be longer than the origin's."""
        records = self._cache.peek_each(self._folder, list(map(key_of, blocks)), BLOCK_BYTES)
        pairs = zip(blocks, records, strict=True)
        return {block: record.value or _ZEROS for block, record in pairs if record}

    def values_unused(self, blocks: list[int]) -> dict[int, bytes]:
        """Return the same as `values`, without making the blocks any less likely to be evicted."""
        pairs = ((block, self._copies.inspect(key_of(block))) for block in blocks)
        return {block: value or _ZEROS for block, value in pairs if value is not None}

    def keep(self, offset: int, data: bytes, era: int, held: Container[int] = ()) -> int:
        """The whole blocks among it, but for those `held`. Returns the bytes that it kept."""
        kept_bytes, size, end = 0, BLOCK_BYTES, len(data)
        if offset + end != self._size_bytes:
            end -= (offset + end) % size
        at = -offset % size
        while at < end:
            stop = min(at + _STRETCH_BYTES - (offset + at) % _STRETCH_BYTES, end)
            if not _ZERO_STRETCH.startswith(data[at:stop]):
                while at < stop:
                    if (block := (offset + at) // size) not in held:
                        kept_bytes += self._keep(block, data[at : at + size], era)
                    at += size
            at = stop
        return kept_bytes

    def drop(self, offset: int, length: int) -> None:
        """Its cost follows what is cached there, not the length."""
        size = BLOCK_BYTES
        first, stop = offset // size, (offset + length - 1) // size + 1
        try:
            while first < stop and not self.trust.is_void:
                found = self._copies.numbers_in(first, stop, _BLOCKS_A_BATCH)
                for block in found:
                    self._cache.unlink(self._folder, key_of(block))
                first = found[-1] + 1 if len(found) == _BLOCKS_A_BATCH else stop
        except DeviceError as error:
            self.trust.void()
            self._copies.report(error)

    def _keep(self, block: int, value: bytes, era: int) -> int:
        value = b"" if _ZEROS.startswith(value) else value
        self._cache.mutex.acquire()  # Which a clearing holds too.
        try:
            is_current = era == self.trust.era and not self.trust.is_void
            is_kept = is_current and self._copies.keep(key_of(block), value)
        finally:
            self._cache.mutex.release()
        if is_kept and era != self.trust.era:  # It had to wait, and the doubt may have passed by.
            self.drop(block * BLOCK_BYTES, BLOCK_BYTES)
        return len(value) if is_kept else 0


def _joined(records: list[Record | None], start: int, length: int) -> bytes | None:
    parts = []
    for record in records:
        if record is None:
            return None
        parts.append(record.value or _ZEROS)
    return b"".join(parts)[start : start + length] if parts else None
