"""Accepts connections, and keeps one client's trouble from the others."""

import logging
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

log = logging.getLogger("zcachefs")

Handler = Callable[[trio.SocketStream], Awaitable[None]]


async def accept(
    listener: socket.socket, handler: Handler, most: int, refuse: Callable[[], bytes]
) -> None:
    """Past `most` connections, a client is sent what `refuse` returns and hung up on."""
    count = 0

    async def attend(stream: trio.SocketStream) -> None:
        nonlocal count
        count += 1
        try:
            if count <= most:
                await handler(stream)
            else:
                await stream.send_all(refuse())
        except* (trio.BrokenResourceError, trio.ClosedResourceError):
            pass
        except* Exception:
            log.exception("a connection failed")
        finally:
            count -= 1

    # A copy, which trio closes; the caller's goes on holding the address.
    copy = trio.SocketListener(trio.socket.from_stdlib_socket(listener.dup()))
    with suppress(trio.ClosedResourceError):
        await trio.serve_listeners(attend, [copy])
