"""The transmission phase: many requests in flight, and replies in the order they finish."""

import errno

import trio

from zcachefs.concurrency.lingering import begin_slice, is_slice_over
from zcachefs.nbd.export import Export
from zcachefs.nbd.handshake import MOST_PAYLOAD_BYTES, negotiate
from zcachefs.nbd.lookups import Lookups
from zcachefs.nbd.messages import Request, reply_head
from zcachefs.nbd.wire import Hangup, Wire
from zcachefs.text.warnings import Warnings

MOST_CONNECTIONS = 64

_READ, _WRITE, _DISCONNECT, _FLUSH, _TRIM, _CACHE, _WRITE_ZEROES = range(7)
_FUA, _NO_HOLE, _DONT_FRAGMENT = 1, 2, 4
# The protocol's error numbers are Linux's.
_ERRORS = {errno.EPERM: errno.EPERM, errno.EROFS: errno.EPERM, errno.ENOMEM: errno.ENOMEM}
_ERRORS |= dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), errno.ENOSPC)

_HANDSHAKE_SECONDS = 30
_MOST_IN_FLIGHT_BYTES = 8 << 20
_BYTES_A_REQUEST = 1 << 16
"""Counted for each beside its payload, which also bounds their number."""
_MOST_UNSENT_BYTES = 1 << 18

_warnings = Warnings()


async def serve(export: Export, stream: trio.SocketStream) -> None:
    wire = Wire(stream)
    try:
        with trio.fail_after(_HANDSHAKE_SECONDS):
            structured = await negotiate(wire, export)
    except (Hangup, trio.TooSlowError):
        return
    async with trio.open_nursery() as nursery:
        try:
            await _Transmission(export, wire, structured, nursery).run()
        except Hangup:
            return  # Requests under way still finish.
        finally:
            await wire.flush()


class _Transmission:
    def __init__(self, export: Export, wire: Wire, structured: bool, nursery: trio.Nursery) -> None:
        self._export = export
        self._wire = wire
        self._structured = structured
        self._nursery = nursery
        self._lookups = Lookups(export, structured)
        self._in_flight_bytes = 0
        self._room = trio.lowlevel.ParkingLot()

    async def run(self) -> None:
        """Lookups come first, so that no other request's wait holds up their replies."""
        while True:
            if (request := self._lookups.start(self._wire.received)) is None:
                await self._await_requests()
                continue
            await self._finish_lookups()
            if not request.is_sound or request.kind == _DISCONNECT:
                return
            if error := self._objection(request):
                self._wire.unsent += reply_head(request, error, self._structured)
                await self._wire.skip(request.length if request.kind == _WRITE else 0)
                continue
            if request.kind in (_READ, _WRITE):
                request.keep = not self._export.blocks.is_scan(request.offset, request.length)
            await self._hand_over(request)

    async def _await_requests(self) -> None:
        """One round: reply to what is done, wait a little for anything new, and take that in."""
        is_full = not self._lookups.has_room()
        await self._take_lookups()
        if not is_full:
            try:
                if await self._lookups.wait(self._wire.fd):
                    self._wire.receive_now()
            except Hangup:
                await self._finish_lookups()
                raise
        elif not self._lookups.has_room():
            await self._lookups.wait()
        if is_slice_over():
            await trio.lowlevel.checkpoint()
            begin_slice()

    async def _finish_lookups(self) -> None:
        while self._lookups.held_bytes:
            await self._lookups.wait()
            await self._take_lookups()
        if len(self._wire.unsent) > _MOST_UNSENT_BYTES:
            await self._wire.flush()

    async def _take_lookups(self) -> None:
        for request in self._lookups.answer(self._wire.unsent):
            await self._hand_over(request)
        await self._wire.flush()

    async def _hand_over(self, request: Request) -> None:
        """To a task of its own."""
        weight = _BYTES_A_REQUEST + request.length * (request.kind in (_READ, _WRITE))
        while self._in_flight_bytes and self._in_flight_bytes + weight > _MOST_IN_FLIGHT_BYTES:
            await self._room.park()
        self._in_flight_bytes += weight
        payload = await self._wire.take(request.length) if request.kind == _WRITE else b""
        self._nursery.start_soon(self._answer, request, payload, weight)

    def _objection(self, request: Request) -> int:
        kind = request.kind
        if kind > _WRITE_ZEROES or request.flags & ~(_FUA | _NO_HOLE | _DONT_FRAGMENT):
            return errno.EINVAL
        if kind in (_WRITE, _TRIM, _WRITE_ZEROES) and self._export.read_only:
            return errno.EPERM
        if kind in (_READ, _WRITE) and request.length > MOST_PAYLOAD_BYTES:
            return errno.EINVAL
        if kind != _FLUSH and not request.lies_within(self._export.size_bytes):
            return errno.ENOSPC if kind in (_WRITE, _WRITE_ZEROES) else errno.EINVAL
        return 0

    async def _answer(self, request: Request, payload: bytes, weight: int) -> None:
        try:
            data, code = await self._perform(request, payload), 0
        except OSError as error:
            _warnings.warn("origin", f"an NBD request at offset {request.offset} failed: {error}")
            data, code = b"", _ERRORS.get(error.errno or 0, errno.EIO)
        await self._wire.send(reply_head(request, code, self._structured), data)
        self._in_flight_bytes -= weight
        self._room.unpark()

    async def _perform(self, request: Request, payload: bytes) -> bytes:
        export, flags, kind, keep = self._export, request.flags, request.kind, request.keep
        offset, length = request.offset, request.length
        if kind == _READ:
            return await export.read(offset, length, keep) if length else b""
        if kind == _WRITE:
            await export.write(offset, payload, keep)
        elif kind == _TRIM:
            await export.trim(offset, length)
        elif kind == _WRITE_ZEROES:
            await export.write_zeros(offset, length, not flags & _NO_HOLE)
        elif kind == _CACHE:
            await export.prefetch(offset, length)
        if kind == _FLUSH or flags & _FUA:
            await export.flush()
        return b""
