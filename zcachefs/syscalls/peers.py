"""Which user is at the other end of a connection.

A Unix socket says so itself. For TCP, the kernel is asked who owns the client's socket.
"""

import errno
import os
import socket
import struct
from array import array
from contextlib import suppress
from typing import Any, Protocol

from zcachefs.syscalls.permissions import STRANGER, User
from zcachefs.syscalls.socket_options import SO_PEERCRED, SO_PEERGROUPS

# From sock_diag(7) and linux/inet_diag.h.
_AF_NETLINK, _NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _REQUEST = 16, 4, 20, 1
_QUESTION = struct.Struct("=IHH8xBB2xI2s2s16s16s4x8s")
_ANSWER = struct.Struct("=4xH10xxB2x48x12xII")
_ANY_STATE, _ANY_COOKIE, _LISTENING = 0xFFFFFFFF, b"\xff" * 8, 10
_MAPPED_PREFIX = bytes(10) + b"\xff\xff"

_End = tuple[bytes, int]
"""A packed address, of four bytes for IPv4, and a port."""


class Connected(Protocol):
    """A socket of the standard library's or of trio's."""

    def getsockopt(self, level: int, option: int, size: int, /) -> bytes: ...

    def getsockname(self) -> Any: ...

    def getpeername(self) -> Any: ...


def peer_credentials(connection: Connected) -> tuple[int, int]:
    """Give the user and the group of a Unix socket's peer."""
    _, uid, gid = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, SO_PEERCRED, 12))
    return uid, gid


def peer_of(connection: Connected) -> User | None:
    """None is a client on another machine. A local one that has hung up already is a stranger."""
    if not isinstance(here := connection.getsockname(), tuple):
        uid, gid = peer_credentials(connection)
        with suppress(OSError):  # It has more groups than that.
            groups = array("I", connection.getsockopt(socket.SOL_SOCKET, SO_PEERGROUPS, 1024))
            return User(uid, {gid, *groups})
        return User(uid)
    try:
        there = connection.getpeername()
    except OSError:
        return STRANGER
    try:
        owner = _owner_by_netlink(_end_of(there), _end_of(here))
    except OSError:  # A sandbox forbids it. The table takes a hundred times as long to read.
        owner = _owner_by_table(_end_of(there), _end_of(here))
    if owner is not None:
        return User(owner)
    return STRANGER if _is_local(there) else None


def _end_of(address: tuple[Any, ...]) -> _End:
    packed = socket.inet_pton(_family_of(address), address[0].partition("%")[0])
    return packed.removeprefix(_MAPPED_PREFIX), address[1]


def _family_of(address: tuple[Any, ...]) -> int:
    return socket.AF_INET6 if ":" in address[0] else socket.AF_INET


def _owner_by_netlink(client: _End, server: _End) -> int | None:
    """A closed socket has no inode, and is shown as root's. A miss may find a listener instead."""
    family = socket.AF_INET if len(client[0]) == 4 else socket.AF_INET6
    head = _QUESTION.size, _SOCK_DIAG_BY_FAMILY, _REQUEST, family, socket.IPPROTO_TCP, _ANY_STATE
    ends = client[1].to_bytes(2), server[1].to_bytes(2), client[0], server[0]
    with socket.socket(_AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(_QUESTION.pack(*head, *ends, _ANY_COOKIE))
        answer = kernel.recv(4096)
    kind, state, uid, inode = _ANSWER.unpack_from(answer)
    if kind == _SOCK_DIAG_BY_FAMILY:
        return uid if inode and state != _LISTENING else None
    if (code := -struct.unpack_from("=i", answer, 16)[0]) != errno.ENOENT:
        raise OSError(code, os.strerror(code))
    return None


def _owner_by_table(client: _End, server: _End) -> int | None:
    for name in ("tcp", "tcp6"):
        with suppress(OSError), open(f"/proc/net/{name}") as table:
            next(table)
            for row in map(str.split, table):
                if row[9] != "0" and (_end_in(row[1]), _end_in(row[2])) == (client, server):
                    return int(row[7])
    return None


def _end_in(field: str) -> _End:
    """The table prints an address as words of 32 bits, in the processor's order."""
    address, port = field.split(":")
    words = (int(address[at : at + 8], 16) for at in range(0, len(address), 8))
    return array("I", words).tobytes().removeprefix(_MAPPED_PREFIX), int(port, 16)


def _is_local(address: tuple[Any, ...]) -> bool:
    """The kernel sends to one of this machine's addresses from that same address."""
    with suppress(OSError), socket.socket(_family_of(address), socket.SOCK_DGRAM) as probe:
        probe.connect(address)  # Which only picks a route, and sends nothing.
        packed = _end_of(address)[0]
        return packed == _end_of(probe.getsockname())[0] or (len(packed) == 4 and packed[0] == 127)
    return True
