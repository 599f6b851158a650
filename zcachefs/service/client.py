"""Finds a running service by its device or mountpoint, and asks it things.

Control sockets are abstract, so a crash leaves nothing behind and no runtime directory is needed.
Each end checks who the other is. A name ends in a random part, so nobody can take it first.
"""

import json
import os
import select
import socket
import stat
import struct
from collections.abc import Iterator
from typing import Any, Protocol, Self

from zcachefs.errors import Error, from_plain_data

ON_DEMAND = "on-demand/"
"""Follows the prefix of a service that `Cache(shared=True)` started."""


class ServiceGone(Error):
    """It stopped before it answered."""


def path_prefix(path: str) -> str:
    """For a mountpoint, or for the path of a device whose service was started on demand."""
    import hashlib

    return f"zcachefs/mount/{hashlib.sha256(os.fsencode(path)).hexdigest()[:32]}/"


def device_prefix(status: os.stat_result) -> str:
    if stat.S_ISBLK(status.st_mode):
        return f"zcachefs/device/{status.st_rdev}/"
    return f"zcachefs/image/{status.st_dev}.{status.st_ino}/"


class _Connected(Protocol):
    def getsockopt(self, level: int, option: int, size: int, /) -> bytes: ...


def peer_uid(connection: _Connected) -> int:
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    uid: int = struct.unpack("iII", credentials)[1]
    return uid


class Client:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._replies = connection.makefile("rb")

    @classmethod
    def of_mount(cls, mountpoint: str, owner: int) -> Self | None:
        return next(cls._each(path_prefix(mountpoint), owner), None)

    @classmethod
    def of_device(cls, path: str, *, on_demand: bool = False) -> Self | None:
        try:
            status = os.stat(path)
        except OSError:
            return None
        return next(cls._each(device_prefix(status) + ON_DEMAND * on_demand, status.st_uid), None)

    @classmethod
    def started_for(cls, path: str) -> Iterator[Self]:
        """Whatever that path leads to by now. In another container it may be another file."""
        return cls._each(path_prefix(path), 0)

    def ask(self, command: str) -> Any:
        self.send(command)
        return self.receive()

    def send(self, command: str) -> None:
        try:
            self._connection.sendall(f"{command}\n".encode())
        except OSError:
            self.receive()  # A refusal comes unasked.

    def receive(self) -> Any:
        try:
            reply = json.loads(self._replies.readline())
        except (OSError, ValueError):
            raise ServiceGone("the service stopped before it answered") from None
        if "error" in reply:
            raise from_plain_data(reply["error"], *reply.get("kind", ()))
        return reply["result"]

    def wait(self, seconds: float) -> None:
        """Until there is something to receive, or for that long."""
        select.select([self._connection], [], [], seconds)

    def detach(self) -> socket.socket:
        """The connection, for another protocol."""
        return self._connection.dup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._replies.close()
        self._connection.close()

    @classmethod
    def _each(cls, prefix: str, owner: int) -> Iterator[Self]:
        with open("/proc/net/unix", "rb") as table:
            rests = table.read().split(f" @{prefix}".encode())[1:]
        for rest in {rest.partition(b"\n")[0] for rest in rests}:
            connection = socket.socket(socket.AF_UNIX)
            connection.settimeout(None)  # Whatever the program's default is.
            reached = connection.connect_ex(f"\0{prefix}".encode() + rest) == 0
            if reached and peer_uid(connection) in (0, owner, os.geteuid()):
                yield cls(connection)
            else:
                connection.close()
