"""Answers, for all connections, the requests that need not wait.

Waking a task costs several times what such a request does. So an idle connection is left with the
hub, and goes back to its task only for what cannot be finished at once.
"""

import os
import select

import trio

from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency import blocking
from zcachefs.concurrency.lingering import begin_slice, is_slice_over, linger
from zcachefs.concurrency.offload import loop_fibers
from zcachefs.shared import wire
from zcachefs.shared.conversation import Conversation, Request

_AT_ONCE = blocking.NO_WAITING | blocking.NO_SUSPENDING
_MOST_EVENTS = 32


class Guest:
    """A connection, and what the hub has left its task to do."""

    def __init__(self, fd: int, conversation: Conversation) -> None:
        self.fd = fd
        self.conversation = conversation
        self._unpacker = wire.unpacker()
        self.needs_its_task = trio.Event()
        self.request: Request | None = None
        self.lags = False
        """The mount must catch up before the reply goes."""
        self.unsent = b""
        self.is_gone = False


class Hub:
    def __init__(self, cache: Namespace) -> None:
        self._cache = cache
        self._guests: dict[int, Guest] = {}
        self.pack = wire.packer().pack
        self.poll = select.epoll()

    def add(self, guest: Guest) -> None:
        guest.needs_its_task = trio.Event()
        self.poll.register(guest.fd, select.EPOLLIN)
        self._guests[guest.fd] = guest

    def remove(self, guest: Guest) -> None:
        if self._guests.pop(guest.fd, None):
            self.poll.unregister(guest.fd)

    def serve(self) -> None:
        """Until requests stop coming, or the loop's tasks should have their turn."""
        fibers, fd, poll, is_needed = loop_fibers(), self.poll.fileno(), self.poll.poll, False
        begin_slice()
        while not (is_needed or is_slice_over()):
            if not (events := poll(0, _MOST_EVENTS)) and not linger(fibers, fd):
                return
            before = blocking.ban(_AT_ONCE)
            try:
                for event in events:
                    guest = self._guests[event[0]]
                    if not self._attend(guest):
                        self.remove(guest)
                        guest.needs_its_task.set()
                        is_needed = True
            finally:
                blocking.ban(before)

    def _attend(self, guest: Guest) -> bool:
        """False if its task must go on. That meets any fault of a request again, and logs it."""
        lags = self._cache.lags
        try:
            data = os.read(guest.fd, wire.RECEIVE_BYTES)
            guest._unpacker.feed(data)
            if (request := next(guest._unpacker, None)) is None:
                guest.is_gone = not data
                return not guest.is_gone
        except Exception:
            guest.is_gone = True
            return False
        try:
            reply = self.pack(guest.conversation.answer(request))
        except (blocking.WouldBlock, Exception):
            guest.request, guest.lags = request, lags != self._cache.lags
            return False
        if lags != self._cache.lags:
            guest.unsent, guest.lags = reply, True
            return False
        try:
            sent = os.write(guest.fd, reply)
        except OSError:
            sent = 0
        if sent == len(reply):
            return True
        guest.unsent = reply[sent:]
        return False
