"""Accepts connections, and keeps one client's trouble from the others."""

import logging
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

import trio

log = logging.getLogger("zcachefs")


class Endpoint(NamedTuple):
    listener: socket.socket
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

    # A copy, which trio closes; the caller's goes on holding the address.
    copy = trio.SocketListener(trio.socket.from_stdlib_socket(endpoint.listener.dup()))
    with suppress(trio.ClosedResourceError):
        await trio.serve_listeners(attend, [copy])
