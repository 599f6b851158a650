"""A connection's bytes, buffered both ways."""

import trio

from zcachefs.concurrency.sockets import receive, receive_now, send_now

_RECEIVE_BYTES = 1 << 16


class Hangup(Exception):
    """The client has gone, or has said something after which nothing can be understood."""


class Wire:
    def __init__(self, stream: trio.SocketStream) -> None:
        self.fd = stream.socket.fileno()
        self._stream = stream
        self.sending = trio.StrictFIFOLock()
        self.received = bytearray()
        self.unsent = bytearray()
        self.is_deaf = False
        """The client has gone. Replies are thrown away, since what it sent must still be done."""

    def receive_now(self) -> None:
        """Whatever has come, if anything."""
        if (data := receive_now(self._stream, _RECEIVE_BYTES)) == b"":
            raise Hangup
        self.received += data or b""

    async def take(self, length: int) -> bytes:
        """Sends what is waiting first, if it has to wait itself."""
        while len(self.received) < length:
            most_bytes = max(length - len(self.received), _RECEIVE_BYTES)
            if (data := receive_now(self._stream, most_bytes)) is None:
                await self.flush()
                data = await receive(self._stream, most_bytes)
            if not data:
                raise Hangup
            self.received += data
        with memoryview(self.received) as view:
            taken = bytes(view[:length])
        del self.received[:length]
        return taken

    async def skip(self, length: int) -> None:
        while length:
            length -= len(await self.take(min(length, _RECEIVE_BYTES)))
            await trio.lowlevel.checkpoint()

    def flush_now(self) -> bool:
        """False if some is left. Then `flush` must follow, with no other task in between."""
        self._send_now(self.unsent)
        return not self.unsent

    async def flush(self) -> None:
        """For the task that receives, which alone adds to `unsent`."""
        if not self.flush_now():
            async with self.sending:
                await self.send_more(self.unsent)
            self.unsent.clear()

    async def send(self, head: bytes, data: bytes = b"") -> None:
        """With nothing between them."""
        rest = bytearray(head)
        if len(data) < _RECEIVE_BYTES:  # Worth a copy, to spare the loop three passes.
            rest, data = rest + data, b""
            self._send_now(rest)
        if rest:
            async with self.sending:
                await self.send_more(rest, data)

    async def send_more(self, *parts: bytes | bytearray) -> None:
        """For the holder of `sending`."""
        try:
            for part in filter(None, parts):
                await self._stream.send_all(part)
        except trio.BrokenResourceError:
            self.is_deaf = True

    def _send_now(self, data: bytearray) -> None:
        try:
            if data and not self.sending.locked():
                send_now(self._stream, data)
        except trio.BrokenResourceError:
            self.is_deaf = True
            data.clear()
