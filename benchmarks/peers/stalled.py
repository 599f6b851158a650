"""The memory that clients take who ask and do not read, or stop halfway through a value."""

import os
import resource
import socket
import struct
import time
from contextlib import ExitStack, suppress

from benchmarks.harness import COMMAND, free_port, resident_mib, running, scratch, table
from zcachefs.text.units import MIB

_VALUE_BYTES, _KEYS = 120_000, 256
_GREETING = struct.pack(">I8sII", 3, b"IHAVEOPT", 1, 0)


def _nbd(kind: int, length: int, count: int) -> bytes:
    offsets = (number * length % (32 * MIB) for number in range(count))
    return b"".join(struct.pack(">IHHQQI", 0x25609513, 0, kind, 1, at, length) for at in offsets)


def _set(key: bytes, value: bytes) -> bytes:
    return b"set %b 0 0 %d\r\n%b\r\n" % (key, len(value), value)


def _ask(port: int, request: bytes, end: bytes) -> None:
    with socket.create_connection(("127.0.0.1", port)) as connection:
        connection.sendall(request)
        reply = b""
        while not reply.endswith(end):
            reply = reply[-len(end) :] + (data := connection.recv(MIB))
            assert data


def _stall(clients: int, request: bytes) -> list[object]:
    with scratch() as folder, ExitStack() as stack:
        (folder / "origin").write_bytes(os.urandom(32 * MIB))
        port, nbd_port = free_port(), free_port()
        flags = "--ram=32M", "--direct", "--memcached", port, "--nbd", nbd_port
        serve = COMMAND, "serve", folder / "c", *flags, "--origin", folder / "origin"
        pid = stack.enter_context(running(*serve)).pid
        sets = (_set(b"k%d" % key, os.urandom(_VALUE_BYTES)) for key in range(_KEYS))
        _ask(port, b"".join(sets) + _set(b"big", bytes(MIB)) + b"mn\r\n", b"MN\r\n")
        before = resident_mib(pid)
        for _ in range(clients):
            connection = stack.enter_context(socket.socket())
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            connection.connect(("127.0.0.1", nbd_port if request.startswith(_GREETING) else port))
            with suppress(BlockingIOError):
                connection.send(request, socket.MSG_DONTWAIT)
        time.sleep(1)
        started = time.perf_counter()
        _ask(port, b"get k1\r\n", b"END\r\n")
        waited = time.perf_counter() - started
        time.sleep(3)
        grown = resident_mib(pid, "VmHWM") - before
    return [clients, grown, grown / clients, waited]


def memory() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    keys = b" ".join(b"k%d" % key for key in range(_KEYS))
    loads = {
        "a get of 256 values of 120 kB": b"get %b\r\n" % keys,
        "32,000 gets": b"get k1\r\n" * 32_000,
        "mg of 1 MiB, 100 times": b"mg big v\r\n" * 100,
        "all but the end of a set of 1 MiB": _set(b"new", bytes(MIB))[:-9],
        "NBD, reads of 32 MiB": _GREETING + _nbd(0, 32 * MIB, 8),
        "NBD, reads of 64 KiB": _GREETING + _nbd(0, 65536, 2000),
        "NBD, the start of a write of 32 MiB": _GREETING + _nbd(1, 32 * MIB, 1) + bytes(MIB),
    }
    rows = [
        [name, *_stall(clients, request)]
        for name, request in loads.items()
        for clients in ([64] if request.startswith(_GREETING) else [40, 1000])
    ]
    headers = ["each sends", "clients", "peak MiB gained", "a client", "seconds that another waits"]
    table("Clients that stall", headers, rows)
