"""What the service runs for `--memcached`."""

import logging
import socket
from contextlib import suppress

import trio

from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency.offload import call
from zcachefs.errors import DeviceError
from zcachefs.memcached.conversation import Backend
from zcachefs.memcached.figures import MOST_CONNECTIONS
from zcachefs.memcached.link import Link, Pools
from zcachefs.syscalls.peers import peer_of
from zcachefs.syscalls.permissions import STRANGER
from zcachefs.syscalls.socket_options import TCP_NOTSENT_LOWAT

__all__ = ["MOST_CONNECTIONS", "Server"]

log = logging.getLogger("zcachefs")


class Server:
    def __init__(self, cache: Namespace) -> None:
        self._backend = Backend(cache)
        self._pools = Pools()

    async def serve(self, stream: trio.SocketStream) -> None:
        with suppress(OSError):
            # trio leaves the kernel little room for replies, and `set_many` reads only at its end.
            stream.setsockopt(socket.IPPROTO_TCP, TCP_NOTSENT_LOWAT, 0)
        backend = self._backend.for_client(lambda: peer_of(stream.socket) or STRANGER)
        items = backend.items
        if not items.cache.has_only_open_keys(items.folder):
            _ = items.rights.user  # Now, since a client may hang up as soon as it has sent.
        backend.figures.connections += 1
        items.tally["total_connections"] += 1
        try:
            await Link(stream, backend, self._pools).run()
        finally:
            backend.figures.connections -= 1

    def refuse(self) -> bytes:
        self._backend.items.tally["rejected_connections"] += 1
        return b"ERROR Too many open connections\r\n"

    async def run_delayed_flushes(self) -> None:
        """So that one comes on time for the other fronts too."""
        flushes = self._backend.flushes
        while True:
            try:
                if flushes.due_ms:
                    await call(flushes.flush_if_due)
            except DeviceError as error:
                log.warning("a delayed flush_all failed: %s", error)
            await trio.sleep(1)
