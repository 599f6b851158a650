"""A connection's short reads, tried in the cache side by side and with no task of their own.

The short writes among them are made on the spot, if they need no wait.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import repeat

import trio

from zcachefs.concurrency.blocking import WouldBlock
from zcachefs.concurrency.fibers import Fiber
from zcachefs.concurrency.lingering import begin_slice, linger
from zcachefs.concurrency.offload import loop_fibers
from zcachefs.nbd.export import Export
from zcachefs.nbd.messages import Request, reply_head, take_request

_Answers = Iterable[tuple[Request, bytes | None]]

_MOST_BYTES = 1 << 19
_BYTES_A_LOOKUP = 1 << 13
"""Counted for each beside its data, which also bounds their number."""


class Lookups:
    def __init__(self, export: Export, structured: bool, read_only: bool) -> None:
        self._blocks = export.blocks
        self._writes = export.writes
        self._glance = export.watch.glance
        self._size_bytes = export.size_bytes
        self._structured = structured
        self._read_only = read_only
        self._fibers = loop_fibers()
        self._waiting: trio.CancelScope | None = None
        self._done: list[Fiber[_Answers]] = []
        self._is_patient = False
        """The client keeps several in flight, or writes, so it takes longer to ask again."""
        self.held_bytes = 0
        """By those that were started and not yet answered."""

    def has_room(self) -> bool:
        return self.held_bytes < _MOST_BYTES

    def start(self, received: bytearray, unsent: bytearray) -> Request | None:
        """Take requests while there is room, up to the first that needs more, which it returns."""
        batch, other, count = [], None, 0
        while other is None and self.has_room() and (request := take_request(received)) is not None:
            count += 1
            if is_inside := request.lies_within(self._size_bytes):
                request.is_scan = request.moves_data and self._blocks.is_scan(
                    request.offset, request.length
                )
            if is_inside and request.is_short_read:
                self.held_bytes += _BYTES_A_LOOKUP + request.length
                batch.append(request)
            elif is_inside and request.is_short_write and self._write(request, received):
                unsent += reply_head(request, 0, self._structured)
            else:
                other = request
        if count:
            self._is_patient = count > 1 or not batch
        if batch:
            fiber = self._fibers.start(self._look_up, (batch,))
            if fiber.is_done:
                self._done.append(fiber)
            else:
                fiber.on_done = self._note_done
        return other

    def answer(self, unsent: bytearray) -> list[Request]:
        """Those that are done. Returns the ones that need the origin."""
        self._fibers.advance()
        missed = []
        for fiber in self._done:
            for request, data in fiber.result():
                self.held_bytes -= _BYTES_A_LOOKUP + request.length
                if data is None:
                    missed.append(request)
                else:
                    unsent += reply_head(request, 0, self._structured)
                    unsent += data
        self._done.clear()
        return missed

    async def wait(self, fd: int = -1, lingers: bool = True) -> bool:
        """Until one is done, or that descriptor is readable. False if it need not be read yet."""
        if lingers and not self._done and linger(self._fibers, fd, None, self._is_patient):
            return True
        if self._done:
            return False
        with trio.CancelScope() as self._waiting:
            await (trio.sleep_forever() if fd < 0 else trio.lowlevel.wait_readable(fd))
        self._waiting = None
        begin_slice()
        return True

    def _write(self, request: Request, received: bytearray) -> bool:
        if self._read_only:
            return False
        data = bytes(received[: request.length])
        if is_done := self._writes.write_now(request.offset, data, request.is_scan):
            del received[: request.length]
        return is_done

    def _look_up(self, batch: list[Request]) -> _Answers:
        try:
            if self._glance():
                return zip(batch, self._blocks.read(batch), strict=True)
        except WouldBlock:
            pass
        return zip(batch, repeat(None))

    def _note_done(self, fiber: Fiber[_Answers]) -> None:
        self._done.append(fiber)
        if self._waiting:
            self._waiting.cancel()
