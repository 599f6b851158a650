"""Connections to a cache's service, which outlast forks, interrupts and the service itself.

A call takes an idle connection or makes one, so threads and signal handlers need no lock. One that
is interrupted gives its connection up, since the reply may still come.
"""

import atexit
import logging
import os
import socket
from collections.abc import Mapping
from functools import partial
from typing import Any
from weakref import WeakSet

from zcachefs.errors import ClosedError, DeviceError, Error, from_plain_data
from zcachefs.service import joining, pulse
from zcachefs.shared import wire
from zcachefs.syscalls.socket_options import MSG_NOSIGNAL
from zcachefs.syscalls.umask import current_umask

Request = tuple[object, ...]

_MOST_LOSSES = 4
"""Of the service during one call, which may be what kills it."""
_ONLY_ONCE = "add", "incr", "swap"

_connections: "WeakSet[Connection]" = WeakSet()
_joined_devices: set[str] = set()


class ServiceLost(DeviceError):
    """The connection has ended."""

    is_unread = False
    """The service never saw the request."""


class Connection:
    def __init__(self, connected: socket.socket) -> None:
        self._socket = connected
        self._send, self._receive = connected.send, connected.recv
        self._pack, self._unpacker = wire.packer().pack, wire.unpacker()
        self._pid = os.getpid()
        self._umask = wire.FIRST_UMASK
        self.is_in_step = True
        _connections.add(self)

    def is_usable(self) -> bool:
        """Not after an interrupt, a close or a fork."""
        return self.is_in_step and self._pid == os.getpid()

    def ask(self, request: Request) -> Any:
        if (umask := current_umask()) != self._umask:
            self._exchange(("umask", (), umask))
            self._umask = umask
        return self._exchange(request)

    def _exchange(self, request: Request) -> Any:
        message = self._pack(request)
        self.is_in_step = False
        try:
            while message:
                message = message[self._send_some(message) :]
            while data := self._receive_some():
                self._unpacker.feed(data)
                if (reply := next(self._unpacker, None)) is not None:
                    break
            else:
                raise ServiceLost("it stopped before it answered")
        except ConnectionError:  # Linux resets a connection that is closed with data unread.
            lost = ServiceLost("it has stopped")
            lost.is_unread = True
            raise lost from None
        self.is_in_step = True
        if reply[0] is not None:
            raise from_plain_data(*reply[0])
        return reply[1]

    def _send_some(self, data: bytes) -> int:
        try:
            return self._send(data, MSG_NOSIGNAL)
        except TimeoutError:
            return pulse.patiently(self._socket, partial(self._send, data, MSG_NOSIGNAL))

    def _receive_some(self) -> bytes:
        try:
            return self._receive(wire.RECEIVE_BYTES)
        except TimeoutError:
            return pulse.patiently(self._socket, partial(self._receive, wire.RECEIVE_BYTES))

    def close(self) -> None:
        self.is_in_step = False
        self._socket.close()

    def __del__(self) -> None:
        self.close()


class Link:
    """Shared by a `Cache` and its directories. Unpickled, it connects when it is first used."""

    def __init__(self, device: str, arguments: Mapping[str, Any], has_joined: bool = False) -> None:
        self.device = device
        self._arguments = arguments
        self._idle: list[Connection] = []
        self._has_joined = has_joined
        self._is_closed = False

    def ask(self, request: Request) -> Any:
        losses = 0
        while True:
            connection = self.take()
            try:
                return connection.ask(request)
            except ServiceLost as lost:
                losses += 1
                self.after_loss(lost, losses, request[0] in _ONLY_ONCE)
            except pulse.ServiceFrozen:
                _joined_devices.discard(self.device)  # Or the program's end would wait for it too.
                raise
            finally:
                self.put_back(connection)

    def after_loss(self, lost: ServiceLost, losses: int, only_once: bool) -> None:
        """Returns if the call may be made again."""
        self._idle.clear()
        if only_once and not lost.is_unread:
            raise DeviceError(
                f"the service of {self.device} died during the call, which may or may not have "
                "taken effect"
            ) from None
        if losses == _MOST_LOSSES:
            raise DeviceError(f"the service of {self.device} keeps dying; see its log") from None

    def take(self) -> Connection:
        self.require_open()
        while self._idle:
            connection = self._idle.pop()  # Compiled, no other thread comes between the two.
            if connection.is_usable():
                return connection
        arguments = dict(self._arguments)
        if self._has_joined and os.path.exists(self.device):
            arguments["size"] = None  # It may have been resized meanwhile.
        connection = Connection(joining.join(self.device, arguments))
        self._has_joined = True
        _joined_devices.add(self.device)
        return connection

    def put_back(self, connection: Connection) -> None:
        if connection.is_in_step and not self._is_closed:
            self._idle.append(connection)
        else:
            connection.close()

    def require_open(self) -> None:
        if self._is_closed:
            raise ClosedError(f"the cache at {self.device} is closed")

    def close(self) -> None:
        self._is_closed = True
        self._idle.clear()

    def __reduce__(self) -> tuple[object, ...]:
        return Link, (self.device, self._arguments, self._has_joined)


def _hang_up() -> None:
    for connection in list(_connections):
        connection.close()


def _leave() -> None:
    """The last client waits for the stop, since its container may end when it does."""
    _hang_up()
    for device in list(_joined_devices):
        try:
            joining.dismiss(device)
        except (Error, OSError) as error:
            logging.getLogger("zcachefs").error("%s", error)


atexit.register(_leave)
os.register_at_fork(after_in_child=_hang_up)
