"""The transmission phase: many requests in flight, and replies in the order they finish.

A connection holds under 2 MiB: its lookups, and a window for all else. A request that is longer
than the window goes through it in pieces.
"""

import errno
from collections.abc import Iterator
from contextlib import suppress

import trio

from zcachefs.concurrency.lingering import begin_slice, is_slice_over
from zcachefs.concurrency.pools import Pool
from zcachefs.nbd.export import Export
from zcachefs.nbd.handshake import ALLOCATION_ID, MOST_PAYLOAD_BYTES, Terms, negotiate
from zcachefs.nbd.lookups import Lookups
from zcachefs.nbd.messages import Request, piece_head, reply_head, status_reply
from zcachefs.nbd.origin import BLOCK_BYTES
from zcachefs.nbd.wire import Hangup, Wire
from zcachefs.text.units import KIB
from zcachefs.text.warnings import Warnings

MOST_CONNECTIONS = 64

_READ, _WRITE, _DISCONNECT, _FLUSH, _TRIM, _CACHE, _WRITE_ZEROES, _BLOCK_STATUS = range(8)
_FUA, _NO_HOLE, _DONT_FRAGMENT, _ONE_EXTENT, _FAST_ZERO = 1, 2, 4, 8, 16
_KNOWN_FLAGS = 31
# The protocol's error numbers are Linux's.
_ERRORS = {errno.EPERM: errno.EPERM, errno.EROFS: errno.EPERM, errno.ENOMEM: errno.ENOMEM}
_ERRORS |= dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), errno.ENOSPC)

_HANDSHAKE_SECONDS = 30
_PIECE_BYTES = 1280 * KIB
"""The most that Linux asks for by default."""
_BYTES_A_REQUEST = 12 * KIB
"""Counted for each beside its data, which also bounds their number."""
_MOST_EXTENTS = 1024
_MOST_UNSENT_BYTES = 64 * KIB

_warnings = Warnings()


async def serve(export: Export, stream: trio.SocketStream, access: int) -> None:
    """`access` has the bits of `os.access` that the client has to the origin."""
    wire = Wire(stream)
    try:
        with trio.fail_after(_HANDSHAKE_SECONDS):
            terms = await negotiate(wire, export, access)
    except (Hangup, trio.TooSlowError):
        return
    async with trio.open_nursery() as nursery:
        with suppress(Hangup, trio.BrokenResourceError):  # Requests under way still finish.
            await _Transmission(export, wire, terms, nursery).run()
        await wire.flush()


class _Transmission:
    def __init__(self, export: Export, wire: Wire, terms: Terms, nursery: trio.Nursery) -> None:
        self._export = export
        self._wire = wire
        self._structured = terms.structured
        self._last_kind = _BLOCK_STATUS if terms.has_block_status else _WRITE_ZEROES
        self._read_only = terms.read_only
        self._nursery = nursery
        self._task_count = 0
        self._lookups = Lookups(export, terms.structured, terms.read_only)
        self._window = Pool(_PIECE_BYTES + _BYTES_A_REQUEST)

    async def run(self) -> None:
        """Lookups come first, so that no other request's wait holds up their replies."""
        while True:
            if (request := self._lookups.start(self._wire.received, self._wire.unsent)) is None:
                await self._await_requests()
                continue
            await self._finish_lookups()
            if not request.is_sound or request.kind == _DISCONNECT:
                return
            if error := self._objection(request):
                self._wire.unsent += reply_head(request, error, self._structured)
                await self._wire.skip(request.length if request.kind == _WRITE else 0)
                continue
            await self._hand_over(request)

    async def _await_requests(self) -> None:
        """One round: reply to what is done, wait a little for anything new, and take that in."""
        is_full = not self._lookups.has_room()
        if self._lookups.held_bytes or not self._wire.flush_now():
            await self._take_lookups()
        if not is_full:
            try:
                is_alone = not self._task_count  # Or lingering would hold them up.
                if await self._lookups.wait(self._wire.fd, is_alone):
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
        """To a task of its own, once the window has room for it."""
        has_data = request.moves_data or request.kind == _CACHE
        weight = _BYTES_A_REQUEST + min(request.length, _PIECE_BYTES) * has_data
        if not self._window.try_take(weight):
            await self._wire.flush()
            await self._window.take(weight)
        offset, payload, code = request.offset, b"", 0
        if request.kind == _WRITE:
            if request.length > _PIECE_BYTES:
                offset, code = await self._write_all_but_the_last_piece(request)
            payload = await self._wire.take(request.offset + request.length - offset)
            if code:
                self._wire.unsent += reply_head(request, code, self._structured)
                self._window.give(weight)
                return
        self._task_count += 1
        self._nursery.start_soon(self._answer, request, offset, payload, weight)

    async def _write_all_but_the_last_piece(self, request: Request) -> tuple[int, int]:
        """Returns where that begins, and any error."""
        *pieces, (last, _) = _pieces(request)
        code = 0
        for offset, length in pieces:
            payload = await self._wire.take(length)
            try:
                if not code:
                    await self._export.write(offset, payload, request.is_scan)
            except OSError as error:
                code = _report(error, request)
            del payload
        return last, code

    def _objection(self, request: Request) -> int:
        """The error that the request is refused with, or 0."""
        kind = request.kind
        if kind > self._last_kind or request.flags & ~_KNOWN_FLAGS:
            return errno.EINVAL
        if kind in (_WRITE, _TRIM, _WRITE_ZEROES) and self._read_only:
            return errno.EPERM
        if request.moves_data and request.length > MOST_PAYLOAD_BYTES:
            return errno.EINVAL
        if kind != _FLUSH and not request.lies_within(self._export.size_bytes):
            return errno.ENOSPC if kind in (_WRITE, _WRITE_ZEROES) else errno.EINVAL
        return errno.EINVAL if kind == _BLOCK_STATUS and not request.length else 0

    async def _answer(self, request: Request, offset: int, payload: bytes, weight: int) -> None:
        """`offset` is the payload's."""
        try:
            if request.kind == _READ and request.length:
                await self._read(request)
            elif request.kind == _BLOCK_STATUS:
                most = 1 if request.flags & _ONE_EXTENT else _MOST_EXTENTS
                extents = await self._export.extents(offset, request.length, most)
                await self._wire.send(status_reply(request, ALLOCATION_ID, extents))
            else:
                code = await self._perform(request, offset, payload)
                await self._wire.send(reply_head(request, code, self._structured))
        except OSError as error:
            await self._wire.send(reply_head(request, _report(error, request), self._structured))
        self._task_count -= 1
        self._window.give(weight)

    async def _read(self, request: Request) -> None:
        wire, read, pieces = self._wire, self._export.read, _pieces(request)
        if wire.is_deaf:
            return
        if self._structured and not request.flags & _DONT_FRAGMENT:
            for offset, length in pieces:
                head = piece_head(request, offset, length)
                await wire.send(head, await read(offset, length, request.is_scan))
            return
        head = reply_head(request, 0, self._structured)
        data = await read(*next(pieces), request.is_scan)
        if len(data) == request.length:
            await wire.send(head, data)
            return
        async with wire.sending:
            await wire.send_more(head, data)
            del data
            try:
                for offset, length in pieces:
                    await wire.send_more(await read(offset, length, request.is_scan))
            except OSError as error:  # The reply has claimed success, and cannot take that back.
                _report(error, request)
                raise trio.BrokenResourceError from error

    async def _perform(self, request: Request, offset: int, payload: bytes) -> int:
        """Returns the reply's error."""
        export, flags, length = self._export, request.flags, request.length
        kind = request.kind if length or request.kind == _FLUSH else None
        if kind == _WRITE:
            await export.write(offset, payload, request.is_scan)
        elif kind == _TRIM:
            await export.trim(offset, length)
        elif kind == _WRITE_ZEROES:
            may_trim, fast = not flags & _NO_HOLE, bool(flags & _FAST_ZERO)
            if not await export.write_zeros(offset, length, may_trim, fast):
                return errno.ENOTSUP
        elif kind == _CACHE:
            for piece in _pieces(request):
                await export.read(*piece, False)
        if kind == _FLUSH or flags & _FUA:
            await export.flush()
        return 0


def _pieces(request: Request) -> Iterator[tuple[int, int]]:
    """Offsets and lengths. They meet between blocks."""
    offset, end = request.offset, request.offset + request.length
    while end - offset > _PIECE_BYTES:
        yield offset, (length := _PIECE_BYTES - offset % BLOCK_BYTES)
        offset += length
    yield offset, end - offset


def _report(error: OSError, request: Request) -> int:
    """Logs it, and returns the protocol's number for it."""
    _warnings.warn("origin", f"an NBD request at offset {request.offset} failed: {error}")
    return _ERRORS.get(error.errno or 0, errno.EIO)
