"""Packs records into buffers, and buffers into the regions of one stream."""

from collections import deque

from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import Record
from zcachefs.policies.region.buffer import CHECKSUM_BYTES, WriteBuffer
from zcachefs.policies.region.index import RegionIndex
from zcachefs.policies.region.usage import Usage
from zcachefs.text.units import round_up
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.extents import HEADER_BYTES


class Lane:
    def __init__(
        self,
        env: Environment,
        index: RegionIndex,
        number: int,
        fair_epochs: float,
        buffer_bytes: int,
        region_bytes: int,
    ) -> None:
        self._env = env
        self._index = index
        self._reuse = index.reuse
        self._fair_epochs = fair_epochs
        self._stream = env.storage.stream(env.owner, number)
        self._buffer_bytes = buffer_bytes
        self._region_bytes = region_bytes
        self._rewritten_bytes = 0
        self._region_end = self._region_limit = 0
        self.usage: Usage
        """Of the region being filled, from the first `renew` on."""
        self.filling: WriteBuffer | None = None
        self.sealed: deque[WriteBuffer] = deque()

    def takes(self, record: Record) -> bool:
        """Whether the buffer being filled does."""
        if self.filling is None or self.usage.is_dropped or not self.filling.fits(record):
            return False
        return not (record.expires_ms and self.usage.is_spent())

    def renew(self, record: Record) -> None:
        """Start a buffer that takes the record. Needs the lock."""
        self.seal()
        needed = round_up(HEADER_BYTES + CHECKSUM_BYTES + record.size_bytes, PAGE_BYTES)
        if (
            self._region_limit - self._region_end < needed
            or self.usage.is_dropped
            or self.usage.is_spent()
        ):
            self._open_region(needed)
        size = min(max(self._buffer_bytes, needed), self._region_limit - self._region_end)
        self.filling = WriteBuffer(
            self._env.storage.salt, self.usage.region, self._region_end, size, self._region_limit
        )
        self.usage.buffers += (self.filling,)
        self.usage.last_use = self._env.storage.tick

    def append(self, record: Record) -> tuple[int, int]:
        """One that it takes. Returns the record's offset in the region, and its size."""
        assert self.filling is not None
        self.usage.written_at = self._reuse.clock
        return self.filling.append(record)

    def seal(self) -> None:
        """Queue the buffer being filled. Needs the lock."""
        if self.filling:
            self._region_end += round_up(self.filling.used_bytes, PAGE_BYTES)
            self.sealed.append(self.filling)
            self.filling = None

    def note_rewrite(self, size_bytes: int) -> None:
        """So much of what is buffered is GC's doing."""
        self._rewritten_bytes += size_bytes

    def write_one(self) -> None:
        """Write the oldest sealed buffer. Needs the turn."""
        buffer, storage = self.sealed[0], self._env.storage
        storage.append(
            self._stream,
            buffer.region,
            buffer.data,
            buffer.used_bytes,
            offset=buffer.base,
            region_bytes=buffer.region_bytes,
        )
        written = storage.counters.written
        rewritten = min(self._rewritten_bytes, buffer.used_bytes, written["data"])
        self._rewritten_bytes -= rewritten
        written["data"] -= rewritten
        written["gc"] += rewritten
        with self._env.lock:
            self.sealed.popleft()
            if not storage.zmap.get(buffer.region):  # Found damaged as it left a failed zone.
                self._env.counters.departed["damaged"] += self._index.drop_region(buffer.region)
            elif usage := self._index.usages.get(buffer.region):
                usage.buffers = usage.buffers[1:]

    def write_oldest(self, count: int, *, collects: bool = False) -> None:
        """So many of the sealed buffers. A collection may write some itself. Needs the turn."""
        for buffer in list(self.sealed)[:count]:
            if collects:
                self._env.refill()
            if buffer in self.sealed:
                self.write_one()

    def write_all(self, *, collects: bool = False) -> None:
        """Write what has been buffered so far. Needs the turn."""
        with self._env.lock:
            self.seal()
            count = len(self.sealed)
        self.write_oldest(count, collects=collects)

    def unwritten(self) -> list[WriteBuffer]:
        return [*self.sealed, self.filling] if self.filling else [*self.sealed]

    def _open_region(self, needed: int) -> None:
        """Cut to what the zone has left, so that the zone is filled to its end."""
        storage = self._env.storage
        queued = sum(round_up(buffer.used_bytes, PAGE_BYTES) for buffer in self.sealed)
        room = storage.room(self._stream, queued)
        if room < needed:
            room = storage.zones.capacity
        self.usage = self._index.add_region(storage.new_region_id(), storage.tick)
        self.usage.fair_epochs = self._fair_epochs
        self._region_end = 0
        self._region_limit = min(max(self._region_bytes, needed), room)
