"""The control socket: a command a line, and a line of JSON in reply. For the owner and root."""

import json
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio

from zcachefs.cache.namespace import Namespace
from zcachefs.cache.stats import statistics, zone_table
from zcachefs.errors import Error
from zcachefs.service.client import device_prefix, mount_prefix, peer_uid
from zcachefs.service.settings import ServiceOptions


class Control:
    """Listens until `close`, so whoever calls while the cache is stopping waits for the stop."""

    def __init__(self, namespace: Namespace, options: ServiceOptions) -> None:
        status = {
            "pid": os.getpid(),
            "mountpoint": options.mountpoint,
            "fingerprint": options.fingerprint,
            "superblock": namespace.engine.storage.superblock.encode().hex(),
        }
        self.commands: dict[bytes, Callable[[], Any]] = {
            b"status": lambda: status,
            b"stats": lambda: statistics(namespace),
            b"zones": lambda: zone_table(namespace),
            b"sync": namespace.sync,
        }
        self._waiting: list[socket.socket] = []
        self.listeners = [_listen(device_prefix(os.stat(options.device)))]
        if options.mountpoint:
            self.listeners.append(_listen(mount_prefix(options.mountpoint)))

    async def serve(self, stream: trio.SocketStream) -> None:
        with socket.socket(fileno=os.dup(stream.socket.fileno())) as connection:
            if peer_uid(connection) not in (0, os.geteuid()):
                await stream.send_all(_line(error="the service belongs to another user"))
                return
            while command := (await stream.receive_some(64)).strip():
                if command == b"await-stop":  # Answered twice: now, and by `close`.
                    self._waiting.append(connection.dup())
                    await stream.send_all(_line(result=None))
                    return
                await stream.send_all(await trio.to_thread.run_sync(self._answer, command))

    def close(self, failure: BaseException | None) -> None:
        for listener in self.listeners:
            listener.close()
        for connection in self._waiting:
            with connection, suppress(OSError):
                connection.sendall(_line(error=str(failure)) if failure else _line(result=None))

    def _answer(self, command: bytes) -> bytes:
        if command not in self.commands:
            return _line(error="the running service is older, and does not know that command")
        try:
            return _line(result=self.commands[command]())
        except Error as error:
            return _line(error=str(error))


def _listen(prefix: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(f"\0{prefix}{os.urandom(8).hex()}")
    listener.listen()
    return listener


def _line(**reply: Any) -> bytes:
    return json.dumps(reply).encode() + b"\n"
