"""The memcached front beside memcached with extstore and one worker."""

import os
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from random import Random

from benchmarks.harness import COMMAND, free_port, resident_mib, running, scratch
from benchmarks.peers.turns import ROUNDS, Round, contest, timed

RAM_MIB, VALUE_BYTES, KEYS, BATCH = 64, 2000, 330_000, 100
"""extstore keeps each key and a header in its memory, so smaller values would not fit it."""

_NOISE = os.urandom(KEYS + VALUE_BYTES)


def _value(key: int) -> bytes:
    return _NOISE[key : key + VALUE_BYTES]


def _exchange(connection: socket.socket, request: bytes, end: bytes) -> bytearray:
    connection.sendall(request)
    reply = bytearray()
    while not reply.endswith(end):
        reply += connection.recv(1 << 20)
    return reply


def _sets(keys: range) -> bytes:
    form = b"set key%d 0 0 %d\r\n%b\r\n"
    return b"".join(form % (key, VALUE_BYTES, _value(key)) for key in keys) + b"mn\r\n"


def _set(connection: socket.socket, number: int) -> Round:
    keys = range(number, KEYS, ROUNDS)
    batches = [_sets(keys[at : at + BATCH]) for at in range(0, len(keys), BATCH)]
    return timed(
        lambda at: _exchange(connection, batches[at], b"MN\r\n"), range(len(batches)), BATCH
    )


def _get(connection: socket.socket, number: int) -> Round:
    """Counts the hits: even when loaded gently, extstore loses some keys."""
    random, replies = Random(number), list[bytearray]()
    requests = [
        b"get%b\r\n" % b"".join(b" key%d" % random.randrange(KEYS) for _ in range(BATCH))
        for _ in range(300)
    ]
    result = timed(
        lambda at: replies.append(_exchange(connection, requests[at], b"END\r\n")),
        range(300),
        BATCH,
    )
    hits = 0
    for reply in replies:
        at = 0
        while reply.startswith(b"VALUE", at):
            start = reply.index(b"\n", at) + 1
            assert reply[start : start + VALUE_BYTES] == _value(
                int(reply[at + 9 : start].split()[0])
            )
            at, hits = start + VALUE_BYTES + 2, hits + 1
    assert hits > 0.8 * 300 * BATCH, f"only {hits} hits"
    return result._replace(rate=result.rate * hits / (300 * BATCH))


def _load_gently(connection: socket.socket) -> None:
    """At full speed extstore evicts what it cannot write out in time, and its gets would miss."""
    for first in range(0, KEYS, BATCH):
        _exchange(connection, _sets(range(first, first + BATCH)), b"MN\r\n")
        time.sleep(0.004)


def compare() -> None:
    def turn(name: str, work: Callable[[socket.socket, int], Round], number: int) -> Round:
        time.sleep(0.5)  # For the other's background writes.
        with socket.create_connection(("127.0.0.1", ports[name])) as connection:
            return work(connection, number)._replace(resident_mib=resident_mib(pids[name]))

    with scratch() as folder, ExitStack() as stack:
        ports = {"zcachefs": free_port(), "extstore": free_port()}
        ours = COMMAND, "serve", folder / "c", "--size=2G", f"--ram={RAM_MIB}M", "--memcached"
        extstore = f"ext_path={folder}/extstore:2G,ext_item_size=512,ext_item_age=0"
        extstore += ",slab_automove_freeratio=0.3"
        theirs = (
            "memcached",
            "-u",
            "root",
            "-t1",
            f"-m{RAM_MIB}",
            "-l127.0.0.1",
            "-o",
            extstore,
            "-p",
        )
        pids = {
            name: stack.enter_context(running(*command, ports[name], ready=ports[name])).pid
            for name, command in zip(ports, (ours, theirs), strict=True)
        }
        for title, work in (("sets", _set), ("multi-get hits, from the page cache", _get)):
            contenders = {name: partial(turn, name, work) for name in ports}
            for port in ports.values() if work is _get else ():
                with socket.create_connection(("127.0.0.1", port)) as connection:
                    _load_gently(connection)
            contest(f"memcached, 2,000 B {title}, 100 a batch", "a second", contenders)
