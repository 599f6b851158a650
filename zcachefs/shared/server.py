"""The connections of the processes that have joined, and whether any is left."""

import select

import trio

from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency.offload import call
from zcachefs.concurrency.sockets import send_now
from zcachefs.shared.conversation import Conversation
from zcachefs.shared.hub import Guest, Hub
from zcachefs.syscalls.peers import peer_credentials


class Server:
    def __init__(self, cache: Namespace) -> None:
        self._cache = cache
        self._hub = Hub(cache)
        self._guests: set[Guest] = set()
        self._departures = 0

    @property
    def is_deserted(self) -> bool:
        """Even if the last guest has hung up only just now."""
        poll = select.poll()
        for guest in self._guests:
            poll.register(guest.fd, select.POLLRDHUP)
        return len(poll.poll(0)) == len(self._guests)

    async def await_desertion(self, seconds: float) -> None:
        """Returns once nobody has been here for that long, or at most twice that."""
        while True:
            departures = self._departures
            await trio.sleep(seconds)
            if not self._guests and departures == self._departures:
                return

    async def run(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._hub.poll.fileno())
            self._hub.serve()

    def close(self) -> None:
        self._hub.poll.close()

    async def serve(self, stream: trio.SocketStream) -> None:
        guest = Guest(
            stream.socket.fileno(), Conversation(self._cache, peer_credentials(stream.socket))
        )
        self._guests.add(guest)
        try:
            while not guest.is_gone:
                self._hub.add(guest)
                await guest.needs_its_task.wait()
                await stream.send_all(await self._finish(guest, stream))
        finally:
            self._hub.remove(guest)
            self._guests.remove(guest)
            self._departures += 1
            with trio.CancelScope(shield=True):
                await call(guest.conversation.close)

    async def _finish(self, guest: Guest, stream: trio.SocketStream) -> bytearray:
        """Returns what is left to send. A request that was taken is answered even at a stop."""
        with trio.CancelScope(shield=True):
            lags = self._cache.lags
            if guest.request is not None:
                guest.unsent = self._hub.pack(await call(guest.conversation.answer, guest.request))
            if guest.lags or lags != self._cache.lags:
                await self._cache.catch_up()
        unsent = bytearray(guest.unsent)
        guest.request, guest.lags, guest.unsent = None, False, b""
        send_now(stream, unsent)
        return unsent
