"""The transmission phase: many requests in flight, and replies in the order they finish."""

import errno
import struct
from typing import NamedTuple

import trio

from zcachefs.nbd.export import Export
from zcachefs.nbd.handshake import MOST_PAYLOAD_BYTES, negotiate
from zcachefs.nbd.wire import Hangup, Wire
from zcachefs.text.warnings import Warnings

MOST_CONNECTIONS = 64

_READ, _WRITE, _DISCONNECT, _FLUSH, _TRIM, _CACHE, _WRITE_ZEROES = range(7)
_FUA, _NO_HOLE, _DONT_FRAGMENT = 1, 2, 4
_REQUEST = struct.Struct(">IHHQQI")
_REQUEST_MAGIC = 0x25609513
_SIMPLE = struct.Struct(">IIQ")
_SIMPLE_MAGIC = 0x67446698
_CHUNK = struct.Struct(">IHHQI")
_CHUNK_MAGIC = 0x668E33EF
_DONE = 1
_CHUNK_NONE, _CHUNK_DATA, _CHUNK_ERROR = 0, 1, 1 << 15 | 1
# The protocol's error numbers are Linux's.
_ERRORS = {errno.EPERM: errno.EPERM, errno.EROFS: errno.EPERM, errno.ENOMEM: errno.ENOMEM}
_ERRORS |= dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), errno.ENOSPC)

_HANDSHAKE_SECONDS = 30
_MOST_IN_FLIGHT_BYTES = 8 << 20
_BYTES_A_REQUEST = 1 << 16
"""Counted for each beside its payload, which also bounds their number."""
_MOST_UNSENT_BYTES = 1 << 18

_warnings = Warnings()


class Request(NamedTuple):
    magic: int
    flags: int
    kind: int
    cookie: int
    offset: int
    length: int


async def serve(export: Export, stream: trio.abc.Stream) -> None:
    wire = Wire(stream)
    try:
        with trio.fail_after(_HANDSHAKE_SECONDS):
            structured = await negotiate(wire, export)
    except (Hangup, trio.TooSlowError):
        return
    async with trio.open_nursery() as nursery:
        try:
            await _Transmission(export, wire, structured).run(nursery)
        except Hangup:
            return  # Requests under way still finish.
        finally:
            await wire.flush()


class _Transmission:
    def __init__(self, export: Export, wire: Wire, structured: bool) -> None:
        self._export = export
        self._wire = wire
        self._structured = structured
        self._in_flight_bytes = 0
        self._room = trio.lowlevel.ParkingLot()

    async def run(self, nursery: trio.Nursery) -> None:
        wire, export = self._wire, self._export
        while True:
            if len(wire.unsent) > _MOST_UNSENT_BYTES:
                await wire.flush()
            request = Request._make(_REQUEST.unpack(await wire.take(_REQUEST.size)))
            if request.magic != _REQUEST_MAGIC or request.kind == _DISCONNECT:
                return
            if error := self._objection(request):
                wire.unsent += self._reply_head(request, error)
                await wire.skip(request.length if request.kind == _WRITE else 0)
                continue
            has_payload = request.kind in (_READ, _WRITE)
            keep = has_payload and not export.is_scan(request.offset, request.length)
            if request.kind == _READ and (
                data := export.read_at_once(request.offset, request.length)
            ):
                wire.unsent += self._reply_head(request, 0)
                wire.unsent += data
                continue
            weight = _BYTES_A_REQUEST + request.length * has_payload
            while self._in_flight_bytes and self._in_flight_bytes + weight > _MOST_IN_FLIGHT_BYTES:
                await self._room.park()
            self._in_flight_bytes += weight
            payload = await wire.take(request.length) if request.kind == _WRITE else b""
            nursery.start_soon(self._answer, request, payload, keep, weight)

    def _objection(self, request: Request) -> int:
        _, flags, kind, _, offset, length = request
        writes = kind in (_WRITE, _TRIM, _WRITE_ZEROES)
        if kind > _WRITE_ZEROES or flags & ~(_FUA | _NO_HOLE | _DONT_FRAGMENT):
            return errno.EINVAL
        if writes and self._export.read_only:
            return errno.EPERM
        if kind in (_READ, _WRITE) and length > MOST_PAYLOAD_BYTES:
            return errno.EINVAL
        if kind != _FLUSH and offset + length > self._export.size_bytes:
            return errno.ENOSPC if kind in (_WRITE, _WRITE_ZEROES) else errno.EINVAL
        return 0

    async def _answer(self, request: Request, payload: bytes, keep: bool, weight: int) -> None:
        try:
            data, code = await self._perform(request, payload, keep), 0
        except OSError as error:
            _warnings.warn("origin", f"an NBD request at offset {request.offset} failed: {error}")
            data, code = b"", _ERRORS.get(error.errno or 0, errno.EIO)
        await self._wire.send(self._reply_head(request, code), data)
        self._in_flight_bytes -= weight
        self._room.unpark()

    async def _perform(self, request: Request, payload: bytes, keep: bool) -> bytes:
        export, (_, flags, kind, _, offset, length) = self._export, request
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

    def _reply_head(self, request: Request, error: int) -> bytes:
        """All but a read's data, which is always one chunk."""
        if not (self._structured and request.kind == _READ):
            return _SIMPLE.pack(_SIMPLE_MAGIC, error, request.cookie)
        if error:
            kind, size, rest = _CHUNK_ERROR, 6, struct.pack(">IH", error, 0)
        elif request.length:
            kind, size, rest = _CHUNK_DATA, 8 + request.length, request.offset.to_bytes(8)
        else:
            kind, size, rest = _CHUNK_NONE, 0, b""
        return _CHUNK.pack(_CHUNK_MAGIC, _DONE, kind, request.cookie, size) + rest
