"""An open file's bytes: pinned chunks, and the buffers that stand in for some of them.

Changes need the mutex. A method that raises `WouldBlock` can be repeated.
"""

from array import array
from collections.abc import Iterator

from zcachefs.cache.chunks import Chunks
from zcachefs.errors import DeviceError
from zcachefs.policies.records import Record
from zcachefs.text.units import MIB
from zcachefs.zstorage.device import Bytes

MOST_REWRITTEN_BYTES = 4096
"""Up to this size, contents are written again with their record, which keeps them one read."""
_AHEAD_BYTES = 2 * MIB


class Budget:
    """The memory that all open files' buffers share."""

    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
        self._sizes: dict[tuple[Contents, int], int] = {}
        """The least recently written first."""
        self._used_bytes = 0

    @property
    def free_bytes(self) -> int:
        """Which read-ahead may use meanwhile."""
        return self._limit_bytes - self._used_bytes

    def make_room(self) -> None:
        while self._used_bytes > self._limit_bytes:
            contents, index = next(iter(self._sizes))
            contents.spill(index)

    def charge(self, contents: "Contents", index: int, size_bytes: int) -> None:
        self._used_bytes += size_bytes - self._sizes.pop((contents, index), 0)
        self._sizes[contents, index] = size_bytes

    def refund(self, contents: "Contents", index: int) -> None:
        self._used_bytes -= self._sizes.pop((contents, index))


class Contents:
    def __init__(
        self, chunks: Chunks, budget: Budget, head: Record, size_bytes: int, ids: "array[int]"
    ) -> None:
        """The chunks are pinned already."""
        self._chunks = chunks
        self._budget = budget
        self._ids = ids
        self._new_ids: Iterator[int] | None = None
        self._next_id = 0
        """Kept over a `WouldBlock`, so that repeating a write does not break up the run of ids."""
        self._buffers: dict[int, bytearray] = {}
        self._read_end = self._streamed_bytes = 0
        self.size_bytes = size_bytes
        self.head = head
        """The key and the expiry of its record; and its version, while that is stored."""

    def read(self, offset: int, length: int) -> bytes:
        end, chunk_bytes = min(offset + length, self.size_bytes), self._chunks.size_bytes
        if len(self._ids) > 1:
            self._read_ahead(offset, end)
        parts: list[Bytes] = []
        while offset < end:
            index, start = divmod(offset, chunk_bytes)
            size = min(end - offset, chunk_bytes - start)
            chunk = self._chunk(index)
            view = chunk if isinstance(chunk, bytearray) else memoryview(chunk)  # That may grow.
            parts.append(part := view[start : start + size])
            if len(part) < size:
                parts.append(bytes(size - len(part)))
            offset += size
            if self._ids and (start + size == chunk_bytes or offset == self.size_bytes):
                self._chunks.ahead.drop(self._id_at(index))
        return b"".join(parts)

    def write(self, offset: int, data: bytes | memoryview) -> None:
        """Whole chunks are kept with no copy, so the data must never change."""
        chunk_bytes, rest = self._chunks.size_bytes, memoryview(data)
        while rest:
            index, start = divmod(offset, chunk_bytes)
            part, rest = rest[: chunk_bytes - start], rest[chunk_bytes - start :]
            if len(part) == chunk_bytes:
                self._store_chunk(index, part)
            else:
                self._budget.make_room()
                buffer = self._buffer(index)
                buffer += bytes(max(start - len(buffer), 0))
                buffer[start : start + len(part)] = part
                self.keep_buffer(index, buffer)
            offset += len(part)
            appended = offset > self.size_bytes
            self.size_bytes = max(self.size_bytes, offset)
            if appended and offset % chunk_bytes == 0 and index in self._buffers:
                self.spill(index)  # Filled from start to end: it is unlikely to change again.

    def truncate(self, size_bytes: int) -> None:
        index, cut = divmod(size_bytes, self._chunks.size_bytes)
        if cut and size_bytes < self.size_bytes:
            self._budget.make_room()
            self.keep_buffer(index, self._buffer(index)[:cut])
        self.size_bytes = size_bytes
        self._chunks.unpin(self.take_from(index + bool(cut)))

    @property
    def fits_a_record(self) -> bool:
        return self.size_bytes <= self._chunks.size_bytes and not any(self._ids)

    def as_chunks(self) -> "array[int]":
        """An id for each place."""
        for index in sorted(self._buffers):
            self.spill(index)
        self._grow_ids(-(-self.size_bytes // self._chunks.size_bytes))
        return self._ids

    def take_from(self, first: int) -> "array[int]":
        """Forget the places from that one on. The caller unpins their chunks."""
        for index in [index for index in self._buffers if index >= first]:
            self._drop_buffer(index)
        ids = self._ids[first:]
        del self._ids[first:]
        return ids

    def keep_buffer(self, index: int, buffer: bytearray) -> None:
        self._budget.charge(self, index, len(buffer))
        self._buffers[index] = buffer

    def spill(self, index: int) -> None:
        if not self.borrow():
            self._store_chunk(index, memoryview(bytes(self._buffers[index])))

    def borrow(self) -> bool:
        """Make the stored record's value their chunk, if that spares writing it again.

        While it is stored, a file has a buffer only if its record holds its contents.
        """
        is_worth_it = self.head.version and self._buffers and self.size_bytes > MOST_REWRITTEN_BYTES
        if not (is_worth_it and self._chunks.borrow(self.head)):
            return False
        self._set_chunk(0, self.head.version)
        return True

    def _read_ahead(self, offset: int, end: int) -> None:
        """All the chunks of a read come together, and for a stream as many again as it has read."""
        chunk_bytes = self._chunks.size_bytes
        is_stream = abs(offset - self._read_end) <= min(self._streamed_bytes, _AHEAD_BYTES)
        self._streamed_bytes = (self._streamed_bytes + end - offset) * is_stream
        self._read_end = end
        if self._streamed_bytes > end - offset:
            step = min(self._streamed_bytes, _AHEAD_BYTES) // 2 + 1
            end += 2 * step - end % step  # In steps, so that neighbours are fetched at one go.
        if len(ids := self._ids[offset // chunk_bytes : -(-end // chunk_bytes)]) > 1:
            self._chunks.ahead.start(ids, self._budget.free_bytes // chunk_bytes)

    def _id_at(self, index: int) -> int:
        return sum(self._ids[index : index + 1])

    def _chunk(self, index: int) -> Bytes:
        """A writer sets a chunk's new id before it drops the buffer or frees the old chunk."""
        failed_id = None
        while (buffer := self._buffers.get(index)) is None:
            if (chunk_id := self._id_at(index)) == failed_id:
                raise DeviceError(f"a part of {self.head.name!r} is damaged on the device")
            if (
                data := self._chunks.ahead.get(chunk_id) or self._chunks.read(chunk_id)
            ) is not None:
                return data
            failed_id = chunk_id
        return buffer

    def _buffer(self, index: int) -> bytearray:
        data = self._chunk(index)
        return data if isinstance(data, bytearray) else bytearray(data)

    def _store_chunk(self, index: int, data: memoryview) -> None:
        self._new_ids = self._new_ids or self._chunks.new_ids()
        chunk_id = self._next_id = self._next_id or next(self._new_ids)
        self._chunks.write(chunk_id, data, self.head)
        self._next_id = 0
        self._set_chunk(index, chunk_id)

    def _set_chunk(self, index: int, chunk_id: int) -> None:
        self._grow_ids(index + 1)
        old_id, self._ids[index] = self._ids[index], chunk_id
        self._drop_buffer(index)
        if old_id:
            self._chunks.unpin([old_id])

    def _grow_ids(self, count: int) -> None:
        self._ids.frombytes(bytes(8 * max(count - len(self._ids), 0)))

    def _drop_buffer(self, index: int) -> None:
        if self._buffers.pop(index, None) is not None:
            self._budget.refund(self, index)
