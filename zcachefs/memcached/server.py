"""Connections. One that does not read its replies is not read from, so it holds little memory."""

import logging

import trio

from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency.offload import call
from zcachefs.concurrency.sockets import receive, send_now
from zcachefs.errors import DeviceError
from zcachefs.memcached.admin import Admin
from zcachefs.memcached.conversation import Conversation
from zcachefs.memcached.items import Items

log = logging.getLogger("zcachefs")

MOST_CONNECTIONS = 1024
REFUSAL = b"ERROR Too many open connections\r\n"

_RECEIVE_BYTES = 1 << 18


class Server:
    def __init__(self, cache: Namespace) -> None:
        self._items = Items(cache)
        self._admin = Admin(self._items)

    async def serve(self, stream: trio.SocketStream) -> None:
        cache, conversation = self._items.cache, Conversation(self._items, self._admin)
        self._admin.connections += 1
        self._admin.total_connections += 1
        try:
            while not conversation.is_over and (data := await receive(stream, _RECEIVE_BYTES)):
                conversation.feed(data)
                while conversation.pending:
                    lags = cache.lags
                    await call(conversation.run)
                    if cache.lags != lags:
                        await cache.catch_up()
                    send_now(stream, conversation.unsent)
                    if conversation.unsent or conversation.pending:  # Others get their turn too.
                        await stream.send_all(conversation.unsent)
                        conversation.unsent = bytearray()
        finally:
            self._admin.connections -= 1
            with trio.CancelScope(shield=True):
                await call(conversation.close)

    async def run_delayed_flushes(self) -> None:
        """So that one comes on time for the other fronts too."""
        while True:
            try:
                if self._admin.flush_at_ms:
                    await call(self._admin.flush_if_due)
            except DeviceError as error:
                log.warning("a delayed flush_all failed: %s", error)
            await trio.sleep(1)
