"""Accepts connections, and keeps one client's trouble from the others."""

import logging
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

import trio

log = logging.getLogger("zcachefs")


class Endpoint(NamedTuple):
    """One server, which may listen at several addresses."""

    listeners: list[socket.socket]
    serve: Callable[[trio.SocketStream], Awaitable[None]]
    most_connections: int
    refuse: Callable[[], bytes] = lambda: b""
    """What to send a client beyond those, before hanging up on it."""


async def accept(endpoint: Endpoint) -> None:
    count = 0

    async def attend(stream: trio.SocketStream) -> None:
        nonlocal count
        count += 1
        try:
            if count <= endpoint.most_connections:
                await endpoint.serve(stream)
            else:
                await stream.send_all(endpoint.refuse())
        except* (trio.BrokenResourceError, trio.ClosedResourceError):
            pass
        except* Exception:
            log.exception("a connection failed")
        finally:
            count -= 1

    # Copies, which trio closes; the caller's go on holding the addresses.
    copies = [trio.socket.from_stdlib_socket(each.dup()) for each in endpoint.listeners]
    with suppress(trio.ClosedResourceError):
        await trio.serve_listeners(attend, list(map(trio.SocketListener, copies)))
