"""Finds a running service by its device or mountpoint, and asks it things.

Control sockets are abstract, so a crash leaves nothing behind and no runtime directory is needed.
Each end checks who the other is. A name ends in a random part, so nobody can take it first.
"""

import json
import os
import select
import socket
import stat
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self, TypeVar

from zcachefs.errors import Error, from_plain_data
from zcachefs.service import pulse
from zcachefs.syscalls.peers import peer_credentials

Result = TypeVar("Result")

ON_DEMAND = "on-demand/"
"""Follows the prefix of a service that `Cache(shared=True)` started."""
_RECEIVE_BYTES = 1 << 16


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


class Client:
    """A connection to a control socket. A wait for a frozen service raises `ServiceFrozen`."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._received = bytearray()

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
            reply = json.loads(self._next_line())
        except pulse.ServiceFrozen:
            raise
        except (OSError, ValueError):
            raise ServiceGone("the service stopped before it answered") from None
        if "error" in reply:
            raise from_plain_data(reply["error"], *reply.get("kind", ()))
        return reply["result"]

    def while_alive(self, attempt: Callable[[], Result]) -> Result:
        """Repeat an attempt that raises `TimeoutError`, unless the service is frozen."""
        return pulse.patiently(self._connection, attempt)

    def wait(self, seconds: float) -> None:
        """Until there is something to receive, or for that long."""
        select.select([self._connection], [], [], seconds)

    def detach(self) -> socket.socket:
        """The connection, for another protocol."""
        return self._connection.dup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.close()

    def _next_line(self) -> bytearray:
        receive = partial(self._connection.recv, _RECEIVE_BYTES)
        while b"\n" not in self._received and (data := self.while_alive(receive)):
            self._received += data
        line, _, self._received = self._received.partition(b"\n")
        return line

    @classmethod
    def _each(cls, prefix: str, owner: int) -> Iterator[Self]:
        with open("/proc/net/unix", "rb") as table:
            rests = table.read().split(f" @{prefix}".encode())[1:]
        for rest in {rest.partition(b"\n")[0] for rest in rests}:
            connection = socket.socket(socket.AF_UNIX)
            connection.setblocking(False)  # A stranger's socket may never have room for us.
            reached = connection.connect_ex(f"\0{prefix}".encode() + rest) == 0
            if reached and peer_credentials(connection)[0] in (0, owner, os.geteuid()):
                connection.settimeout(pulse.ROUND_SECONDS)
                yield cls(connection)
            else:
                connection.close()
