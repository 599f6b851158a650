"""Calls on a stream that spare the loop a pass: each of trio's own gives way to all tasks."""

import os

import trio


async def receive(stream: trio.SocketStream, most_bytes: int) -> bytes:
    """Empty at the end."""
    while True:
        await trio.lowlevel.wait_readable(stream.socket.fileno())
        if (data := receive_now(stream, most_bytes)) is not None:
            return data


def receive_now(stream: trio.SocketStream, most_bytes: int) -> bytes | None:
    """None if nothing has come."""
    try:
        return os.read(stream.socket.fileno(), most_bytes)
    except BlockingIOError:
        return None
    except OSError as error:
        raise trio.BrokenResourceError from error


def send_now(stream: trio.SocketStream, unsent: bytearray) -> None:
    """Takes as much off its front as there is room for."""
    try:
        if unsent:
            del unsent[: os.write(stream.socket.fileno(), unsent)]
    except BlockingIOError:
        pass
    except OSError as error:
        raise trio.BrokenResourceError from error
