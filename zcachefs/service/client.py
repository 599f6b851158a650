"""Finds a running service by its device or mountpoint, and asks it things.

Control sockets are abstract, so a crash leaves nothing behind and no runtime directory is needed.
Each end checks who the other is. A name ends in a random part, so nobody can take it first.
"""

import hashlib
import json
import os
import select
import socket
import stat
import struct
from pathlib import Path
from typing import Any, Self

from zcachefs.errors import Error


class ServiceGone(Error):
    """It stopped before it answered."""


def mount_prefix(mountpoint: str) -> str:
    return f"zcachefs/mount/{hashlib.sha256(os.fsencode(mountpoint)).hexdigest()[:32]}/"


def device_prefix(status: os.stat_result) -> str:
    if stat.S_ISBLK(status.st_mode):
        return f"zcachefs/device/{status.st_rdev}/"
    return f"zcachefs/image/{status.st_dev}.{status.st_ino}/"


def peer_uid(connection: socket.socket) -> int:
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    uid: int = struct.unpack("iII", credentials)[1]
    return uid


class Client:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._replies = connection.makefile("rb")

    @classmethod
    def of_mount(cls, mountpoint: str, owner: int) -> Self | None:
        return cls._find(mount_prefix(mountpoint), owner)

    @classmethod
    def of_device(cls, path: str) -> Self | None:
        try:
            status = os.stat(path)
        except OSError:
            return None
        return cls._find(device_prefix(status), status.st_uid)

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
            raise Error(reply["error"])
        return reply["result"]

    def wait(self, seconds: float) -> None:
        """Until there is something to receive, or for that long."""
        select.select([self._connection], [], [], seconds)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._replies.close()
        self._connection.close()

    @classmethod
    def _find(cls, prefix: str, owner: int) -> Self | None:
        lines = Path("/proc/net/unix").read_text(errors="replace").splitlines()
        for name in {line.rpartition(" @")[2] for line in lines if f" @{prefix}" in line}:
            connection = socket.socket(socket.AF_UNIX)
            reached = connection.connect_ex(f"\0{name}") == 0
            if reached and peer_uid(connection) in (0, owner, os.geteuid()):
                return cls(connection)
            connection.close()
        return None
