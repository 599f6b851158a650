"""One connection's commands, run in order, in either protocol. Knows no socket."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from copy import copy
from typing import Generic, Protocol, TypeVar

from zcachefs.cache.namespace import Namespace
from zcachefs.cache.streams import Snapshot
from zcachefs.errors import AccessError, DeviceError, NotANumberError, TooLargeError
from zcachefs.memcached.figures import Figures
from zcachefs.memcached.flows import Flow, ValueFlow
from zcachefs.memcached.flushes import Flushes
from zcachefs.memcached.items import ClientError, Items
from zcachefs.memcached.rights import Rights
from zcachefs.syscalls.permissions import User

Command = TypeVar("Command")


class Backend:
    """What all connections share."""

    def __init__(self, cache: Namespace) -> None:
        self.items = Items(cache)
        self.flushes = Flushes(self.items)
        self.figures = Figures(self.items)

    def for_client(self, identify: Callable[[], User]) -> "Backend":
        """Give the same, with the rights of another user than root."""
        backend = copy(self)
        backend.items = copy(self.items)
        backend.items.rights = Rights(self.items.cache, identify)
        return backend


class Parser(Protocol[Command]):
    @property
    def held_bytes(self) -> int: ...

    @property
    def awaited_bytes(self) -> int:
        """What it must hold to complete a command, if the last `take` has found that out; or 0."""

    @property
    def is_mid_line(self) -> bool:
        """It has given a part of a command, whose end has not come."""

    def feed(self, data: bytes) -> None: ...

    def take(self) -> list[Command]:
        """Some of the commands that are complete, and none only if there are none."""


class Conversation(ABC, Generic[Command]):
    def __init__(self, backend: Backend, parser: Parser[Command]) -> None:
        self._backend = backend
        self._items = backend.items
        self._pending: deque[Command] = deque()
        self._flow: Flow | None = None
        """The reply that is under way."""
        self.parser = parser
        self.unsent = bytearray()
        self.is_over = False

    def has_work(self) -> bool:
        if not (self._pending or self.is_over):
            self._pending += self.parser.take()
        return not self.is_over and bool(self._pending or self._flow)

    def run(self, plenty_bytes: int) -> None:
        """Until it has no work or so much to send. Repeat it after `WouldBlock`."""
        if self._backend.flushes.due_ms:
            self._backend.flushes.flush_if_due()
        while len(self.unsent) < plenty_bytes and self.has_work():
            try:
                if self._flow is None:
                    self._answer(plenty_bytes - len(self.unsent))
                elif self._flow.add_to(self.unsent):
                    self._flow = None
            except (ClientError, NotANumberError, DeviceError) as error:
                if self._flow:  # A reply that is cut short leaves the connection useless.
                    self.is_over = True
                    return
                self._complain(error)
                if isinstance(error, DeviceError) and not isinstance(error, AccessError):
                    is_too_large = isinstance(error, TooLargeError)
                    self._items.tally["store_too_large" if is_too_large else "store_no_memory"] += 1

    def close(self) -> None:
        if self._flow:
            self._flow.abandon()

    def _add_value(self, value: bytes | Snapshot, end: bytes = b"") -> None:
        if isinstance(value, Snapshot):
            self._flow = ValueFlow(value, end)
        else:
            self.unsent += value + end

    @abstractmethod
    def _answer(self, room_bytes: int) -> None:
        """The first pending command, or as many as fit. It stays pending until it is done."""

    @abstractmethod
    def _complain(self, error: Exception) -> None:
        """In answer to the first pending command."""
