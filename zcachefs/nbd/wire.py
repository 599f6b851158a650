"""A connection's bytes, buffered both ways."""

import trio

from zcachefs.concurrency.sockets import receive_now, send_now

_RECEIVE_BYTES = 1 << 18
_GLANCE_BYTES = 1 << 14


class Hangup(Exception):
    """The client has gone, or has said something after which nothing can be understood."""


class Wire:
    def __init__(self, stream: trio.SocketStream) -> None:
        self.fd = stream.socket.fileno()
        self._stream = stream
        self._sending = trio.StrictFIFOLock()
        self.received = bytearray()
        self.unsent = bytearray()

    def receive_now(self) -> None:
        """Whatever has come, if anything."""
        if (data := receive_now(self._stream, _GLANCE_BYTES)) == b"":
            raise Hangup
        self.received += data or b""

    async def take(self, length: int) -> bytes:
        """Sends what is waiting first, if it has to wait itself."""
        while len(self.received) < length:
            await self.flush()
            data = await self._stream.receive_some(_RECEIVE_BYTES)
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

    async def flush(self) -> None:
        if self.unsent and not self._sending.locked():
            send_now(self._stream, self.unsent)
        if self.unsent:
            await self.send()

    async def send(self, *parts: bytes) -> None:
        """What is waiting, then these, with nothing between them."""
        async with self._sending:
            data, self.unsent = self.unsent, bytearray()
            if sum(map(len, parts)) < _RECEIVE_BYTES:
                data, parts = data + b"".join(parts), ()
            if data:
                await self._stream.send_all(data)
            for part in parts:
                await self._stream.send_all(part)
