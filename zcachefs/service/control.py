"""The control socket: a command a line, and a line of JSON in reply. For the owner and root.

After `join`, a connection belongs to the front for other processes.
"""

import errno
import json
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio

from zcachefs.cache.namespace import Namespace
from zcachefs.cache.stats import statistics, zone_table
from zcachefs.errors import DeviceError, Error, InUseError, UsageError, as_plain_data
from zcachefs.service.client import ON_DEMAND, device_prefix, path_prefix
from zcachefs.service.pulse import Pulse
from zcachefs.service.settings import ServiceOptions
from zcachefs.shared.server import Server
from zcachefs.syscalls.peers import peer_credentials

MOST_CONNECTIONS = 4096
_MOST_LINE_BYTES = 64


class Control:
    """Listens from before the cache opens until `close`: whoever calls meanwhile just waits."""

    def __init__(self, options: ServiceOptions, stop: Callable[[], None]) -> None:
        self._options = options
        self._stop = stop
        self._waiting: list[socket.socket] = []
        self._guests: Server | None = None
        self._admitted = set[int]()
        self.commands: dict[bytes, Callable[[], Any]] = {}
        self._stops: dict[bytes, Callable[[], bool]] = {
            b"await-stop": lambda: True,
            b"stop": lambda: True,
            b"stop-if-deserted": lambda: bool(self._guests and self._guests.is_deserted),
            b"stop-if-displaced": self._is_displaced,
        }
        self._prefix, self._run_id = "", os.urandom(8).hex()
        self.pulse = Pulse(self._run_id)
        self.listeners: list[socket.socket] = []
        with suppress(OSError):  # An image that is yet to be made.
            self._listen_for_device()

    def attach(self, namespace: Namespace, guests: Server | None) -> None:
        options = self._options
        status = {
            "pid": os.getpid(),
            "mountpoint": options.mountpoint,
            "fingerprint": options.fingerprint,
            "superblock": namespace.engine.storage.superblock.encode().hex(),
        }
        self.commands |= {
            b"status": lambda: status,
            b"stats": lambda: statistics(namespace),
            b"zones": lambda: zone_table(namespace),
            b"sync": namespace.sync,
        }
        self._guests = guests
        self._admitted = namespace.owners
        if not self.listeners:
            self._listen_for_device()
        if options.mountpoint or options.on_demand:
            self._listen(path_prefix(options.mountpoint or options.device))

    def refuse(self) -> bytes:
        device = self._options.device
        return _failure(InUseError(f"{device} has {MOST_CONNECTIONS} connections already"))

    async def serve(self, stream: trio.SocketStream) -> None:
        if peer_credentials(stream.socket)[0] not in self._admitted:
            message = f"the service of {self._options.device} belongs to another user"
            await stream.send_all(_failure(DeviceError(message, errno.EACCES)))
            return
        while command := await _next_command(stream):
            if command == b"join":
                await self._join(stream)
                return
            if command in self._stops:
                await self._await_stop(stream, command)
                return
            await stream.send_all(await trio.to_thread.run_sync(self._answer, command))

    def close(self, failure: BaseException | None) -> None:
        for listener in self.listeners:
            listener.close()
        for connection in self._waiting:
            with connection, suppress(OSError):
                connection.sendall(_failure(Error(failure)) if failure else _line(result=None))
        self.pulse.close()

    async def _join(self, stream: trio.SocketStream) -> None:
        if self._guests:
            await stream.send_all(_line(result=None))
            await self._guests.serve(stream)
            return
        device, origin = self._options.device, self._options.origin
        message = f"{device} is mounted in front of {origin}, so it has no keys; use its files"
        await stream.send_all(_failure(UsageError(message)))

    async def _await_stop(self, stream: trio.SocketStream, command: bytes) -> None:
        """Answered now, with whether to wait, and then again by `close`."""
        if not self._stops[command]():
            await stream.send_all(_line(result=False))
            return
        self._waiting.append(socket.socket(fileno=os.dup(stream.socket.fileno())))
        await stream.send_all(_line(result=True))
        if command != b"await-stop":
            self._stop()

    def _answer(self, command: bytes) -> bytes:
        if command not in self.commands:
            return _failure(Error("the running service is older, and does not know that command"))
        try:
            return _line(result=self.commands[command]())
        except Error as error:
            return _failure(error)

    def _listen_for_device(self) -> None:
        self._prefix = device_prefix(os.stat(self._options.device))
        self._listen(self._prefix + ON_DEMAND * self._options.on_demand)

    def _listen(self, prefix: str) -> None:
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(f"\0{prefix}{os.urandom(4).hex()}/{self._run_id}")
        listener.listen(MOST_CONNECTIONS)
        self.listeners.append(listener)

    def _is_displaced(self) -> bool:
        """Its image has been removed or replaced."""
        with suppress(OSError):
            return device_prefix(os.stat(self._options.device)) != self._prefix
        return True


async def _next_command(stream: trio.SocketStream) -> bytes:
    """Take one line, and nothing after it. Empty at the end, or if the line is too long."""
    line = b""
    with suppress(ConnectionError):
        while waiting := await stream.socket.recv(_MOST_LINE_BYTES - len(line), socket.MSG_PEEK):
            line += await stream.receive_some(waiting.find(b"\n") + 1 or len(waiting))
            if line.endswith(b"\n"):
                return line.strip()
            if len(line) == _MOST_LINE_BYTES:
                break
    return b""


def _failure(error: Error) -> bytes:
    message, *kind = as_plain_data(error)
    return _line(error=message, kind=kind)


def _line(**reply: Any) -> bytes:
    return json.dumps(reply).encode() + b"\n"
