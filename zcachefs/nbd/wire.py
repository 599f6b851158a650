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
        if self.unsent and not self.sending.locked():
            try:
                send_now(self._stream, self.unsent)
            except trio.BrokenResourceError:
                self.is_deaf = True
                self.unsent.clear()
        return not self.unsent

    async def flush(self) -> None:
        """For the task that receives, which alone adds to `unsent`."""
        if not self.flush_now():
            await self.send(self.unsent)
            self.unsent.clear()

    async def send(self, *parts: bytes | bytearray) -> None:
        """With nothing between them."""
        async with self.sending:
            await self.send_more(*parts)

    async def send_more(self, *parts: bytes | bytearray) -> None:
        """For the holder of `sending`."""
        if len(parts) > 1 and sum(map(len, parts)) < _RECEIVE_BYTES:
            parts = (b"".join(parts),)
        try:
            for part in parts:
                await self._stream.send_all(part)
        except trio.BrokenResourceError:
            self.is_deaf = True
