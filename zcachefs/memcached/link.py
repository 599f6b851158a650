"""One connection's bytes. A client that does not read its replies is not read from.

A connection has about 32 KiB of its own, and leases the rest from pools that all share. It waits
for them in one order, and for none that it has a part of, so a wait ends unless a client stalls.
"""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import trio

from zcachefs.concurrency.offload import call
from zcachefs.concurrency.pools import Lease, Pool
from zcachefs.concurrency.sockets import receive, receive_now, send_now
from zcachefs.memcached.binary import Binary
from zcachefs.memcached.conversation import Backend, Conversation
from zcachefs.memcached.items import MOST_VALUE_BYTES
from zcachefs.memcached.packets import REQUEST_MAGIC
from zcachefs.memcached.spool import Spool
from zcachefs.memcached.text import Text
from zcachefs.text.units import GIB, MIB

_OWN_BYTES = 1 << 12
"""So much is received with no lease."""
_BATCH_BYTES = 1 << 18
_SHORT_BYTES = 1 << 17
_PLENTY_BYTES, _SCARCE_BYTES = 1 << 18, 1 << 14
"""Of replies, before they are sent; the second while others wait for memory."""


@dataclass(frozen=True)
class Pools:
    batches: Pool = field(default_factory=lambda: Pool(8 * MIB))
    """To receive many commands at once. Nobody waits for it, since less will do."""
    short_values: Pool = field(default_factory=lambda: Pool(8 * MIB))
    long_values: Pool = field(default_factory=lambda: Pool(24 * MIB))
    """For one that a client is sending. Apart, so that long uploads hold up no short one."""
    replies: Pool = field(default_factory=lambda: Pool(40 * MIB))
    disk: Pool = field(default_factory=lambda: Pool(GIB))


class Link:
    def __init__(self, stream: trio.SocketStream, backend: Backend, pools: Pools) -> None:
        self._stream = stream
        self._backend = backend
        self._cache, self._tally = backend.items.cache, backend.items.tally
        self._batch = Lease(pools.batches)
        self._pools = pools
        self._value = Lease(pools.short_values)
        self._reply = Lease(pools.replies)
        self._spool = Spool(pools.disk)

    async def run(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._spool.close)
            for lease in (self._batch, self._value, self._reply):
                stack.enter_context(lease)
            if not (data := await self._receive_batch()):
                return
            conversation = (Binary if data[0] == REQUEST_MAGIC else Text)(self._backend)
            conversation.parser.feed(data)
            del data
            try:
                await self._converse(conversation)
            finally:
                with trio.CancelScope(shield=True):
                    await call(conversation.close)

    async def _converse(self, conversation: Conversation[Any]) -> None:
        parser = conversation.parser
        while True:
            while conversation.has_work():
                await self._answer(conversation)
            if conversation.is_over:
                return
            self._batch.keep(parser.held_bytes if parser.held_bytes > _OWN_BYTES else 0)
            held_bytes = parser.held_bytes
            if parser.awaited_bytes > _OWN_BYTES and self._spool.is_empty:
                await self._receive_value(conversation)
            else:
                parser.feed(await self._receive_batch())
            if parser.held_bytes == held_bytes:
                return

    async def _receive_batch(self) -> bytes:
        """Empty at the end."""
        while True:
            if self._spool.is_empty:
                await trio.lowlevel.wait_readable(self._stream.socket.fileno())
            else:
                await trio.lowlevel.checkpoint()
            held_bytes = self._batch.size_bytes
            most_bytes = _BATCH_BYTES if self._batch.try_add(_BATCH_BYTES) else _OWN_BYTES
            data = self._spool.take(most_bytes) or receive_now(self._stream, most_bytes)
            self._batch.keep(held_bytes + len(data or b""))
            if data is not None:
                self._tally["bytes_read"] += len(data)
                return data

    async def _receive_value(self, conversation: Conversation[Any]) -> None:
        """Just the rest of its command, so that the lease is free again before the next."""
        parser = conversation.parser
        is_short = parser.awaited_bytes <= _SHORT_BYTES
        self._value.pool = self._pools.short_values if is_short else self._pools.long_values
        await self._value.add(parser.awaited_bytes)
        self._batch.keep(0)
        while missing_bytes := parser.awaited_bytes - parser.held_bytes:
            with self._value.pool.awaiting_client():
                parser.feed(await receive(self._stream, min(missing_bytes, _BATCH_BYTES)))
            if not (count := missing_bytes - parser.awaited_bytes + parser.held_bytes):
                raise trio.BrokenResourceError
            self._tally["bytes_read"] += count

    async def _answer(self, conversation: Conversation[Any]) -> None:
        """Until there is plenty to send, and then it is sent."""
        plenty_bytes, lags = _PLENTY_BYTES, self._cache.lags
        if not self._reply.try_add(plenty_bytes + MOST_VALUE_BYTES):
            plenty_bytes = _SCARCE_BYTES
            await self._reply.add(plenty_bytes + MOST_VALUE_BYTES)
        await call(conversation.run, plenty_bytes)
        self._value.keep(0)
        if self._cache.lags != lags:
            await self._cache.catch_up()
        self._tally["bytes_written"] += len(conversation.unsent)
        send_now(self._stream, conversation.unsent)
        rest = bytes(conversation.unsent)
        conversation.unsent.clear()
        self._reply.keep(len(rest))
        if rest:
            await self._send(rest, conversation.parser.is_mid_line)
            self._reply.keep(0)
        elif conversation.has_work():  # Others get their turn too.
            await trio.lowlevel.checkpoint()

    async def _send(self, data: bytes, is_mid_line: bool) -> None:
        async with trio.open_nursery() as nursery:
            if is_mid_line:
                nursery.start_soon(self._spool.fill, self._stream)
            for at in range(0, len(data), _SCARCE_BYTES):
                with self._reply.pool.awaiting_client():
                    await self._stream.send_all(data[at : at + _SCARCE_BYTES])
            nursery.cancel_scope.cancel()
