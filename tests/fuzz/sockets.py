"""A client that sends its input in pieces, each once the server has taken the one before."""

import fcntl
import socket
import termios
from contextlib import suppress

import trio

PAUSE = b"\xc1\xc1"
"""Parts an input's pieces. MessagePack has no use for this byte."""


async def converse(serve, data):
    """Returns what the server said."""
    ours, theirs = map(trio.SocketStream, trio.socket.socketpair())
    said, is_over = bytearray(), trio.Event()

    async def send():
        with suppress(trio.BrokenResourceError):
            for piece in data.split(PAUSE):
                await theirs.send_all(piece)
                while not is_over.is_set() and _has_unread(ours):
                    await trio.lowlevel.checkpoint()
            await theirs.send_eof()

    async def listen():
        with suppress(trio.BrokenResourceError):
            async for piece in theirs:
                said.extend(piece)

    async with theirs, trio.open_nursery() as nursery:
        nursery.start_soon(send)
        nursery.start_soon(listen)
        async with ours:
            with suppress(trio.BrokenResourceError):
                await serve(ours)
            is_over.set()
            ours.socket.shutdown(socket.SHUT_RDWR)  # The server may have kept a copy.
    return bytes(said)


def _has_unread(stream):
    return any(fcntl.ioctl(stream.socket.fileno(), termios.FIONREAD, bytes(4)))
