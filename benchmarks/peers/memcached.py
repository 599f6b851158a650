"""The memcached front beside memcached with one worker, and beside our own `get_many`."""

import os
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from benchmarks.harness import COMMAND, free_port, recache, running, scratch
from benchmarks.peers import batches
from benchmarks.peers.batches import KEYS, VALUE_BYTES, key_of, value_of
from benchmarks.peers.fio import cached_reads
from benchmarks.peers.turns import ROUNDS, Contender, Round, Trouble, contest, timed

RAM_MIB, BATCH, GET_BATCHES = 64, 100, 1000
_KEPT_ONE_IN = 20


class Server(NamedTuple):
    port: int
    pid: int

    def connect(self) -> socket.socket:
        return socket.create_connection(("127.0.0.1", self.port))


@contextmanager
def _serving(*command: object) -> Iterator[Server]:
    """The command ends in the flag for its port."""
    port = free_port()
    with running(*command, port, ready=port) as process:
        yield Server(port, process.pid)


def _ours(image: Path, *flags: str) -> list[object]:
    return [COMMAND, "serve", image, "--size=2G", f"--ram={RAM_MIB}M", *flags, "--memcached"]


def _exchange(connection: socket.socket, request: bytes, end: bytes) -> bytearray:
    connection.sendall(request)
    reply = bytearray()
    while not reply.endswith(end):
        if not (data := connection.recv(1 << 20)):
            raise Trouble("it hung up")
        reply += data
    return reply


def _sets(keys: range) -> bytes:
    form = b"set %b 0 0 %d\r\n%b\r\n"
    return b"".join(form % (key_of(key), VALUE_BYTES, value_of(key)) for key in keys) + b"mn\r\n"


def _set(server: Server, number: int) -> Round:
    keys = range(number, KEYS, ROUNDS)
    requests = [_sets(keys[at : at + BATCH]) for at in range(0, len(keys), BATCH)]

    def one(at: int) -> None:
        if _exchange(connection, requests[at], b"MN\r\n") != b"STORED\r\n" * BATCH + b"MN\r\n":
            raise Trouble("it refused a set")

    with server.connect() as connection:
        return timed(one, range(len(requests)), BATCH, server.pid)


def _get(server: Server, number: int) -> Round:
    """Counts the hits: even when loaded gently, extstore loses some keys."""
    random, replies = Random(number), list[bytearray]()
    requests = [
        b"get %b\r\n" % b" ".join(key_of(random.randrange(KEYS)) for _ in range(BATCH))
        for _ in range(GET_BATCHES)
    ]

    def one(at: int) -> None:
        reply = _exchange(connection, requests[at], b"END\r\n")
        if at % _KEPT_ONE_IN == 0:  # To keep all would time the client's page faults.
            replies.append(reply)

    with server.connect() as connection:
        result = timed(one, range(GET_BATCHES), BATCH, server.pid)
    share = sum(map(_verified_hits, replies)) / (len(replies) * BATCH)
    if share < 0.8:
        raise Trouble(f"it kept {share:.0%} of the keys")
    return result._replace(rate=result.rate * share)


def _verified_hits(reply: bytearray) -> int:
    at = hits = 0
    while reply.startswith(b"VALUE key", at):
        start = reply.index(b"\n", at) + 1
        assert reply[start : start + VALUE_BYTES] == value_of(int(reply[at + 9 : start].split()[0]))
        at, hits = start + VALUE_BYTES + 2, hits + 1
    return hits


def _load_gently(server: Server) -> None:
    """At full speed extstore evicts what it cannot write out in time, and its gets would miss."""
    with server.connect() as connection:
        for first in range(0, KEYS, BATCH):
            _exchange(connection, _sets(range(first, first + BATCH)), b"MN\r\n")
            time.sleep(0.004)


def compare() -> None:
    def turn(name: str, work: Callable[[Server, int], Round], number: int) -> Round:
        if (name, work, number) == ("extstore", _get, 0):
            _load_gently(servers[name])
        os.sync()
        time.sleep(0.5)  # For the others' background writes.
        if work is _get:
            recache(folder)
        return work(servers[name], number)

    with scratch() as folder, ExitStack() as stack:
        theirs = "memcached", "-u", "root", "-t1", "-l127.0.0.1"
        extstore = f"ext_path={folder}/extstore:2G,ext_item_size=512,ext_item_age=0"
        extstore += ",slab_automove_freeratio=0.3"
        commands: dict[str, Sequence[object]] = {
            "zcachefs": _ours(folder / "c"),
            "memcached, all in DRAM": [*theirs, "-m2048", "-p"],
            "extstore": [*theirs, f"-m{RAM_MIB}", "-o", extstore, "-p"],
        }
        servers = {name: stack.enter_context(_serving(*each)) for name, each in commands.items()}
        for title, work in (("sets", _set), ("multi-get hits, from the page cache", _get)):
            contenders: dict[str, Contender] = {name: partial(turn, name, work) for name in servers}
            if work is _get:
                contenders["fio, sending nothing"] = lambda _: cached_reads(
                    folder / "c", VALUE_BYTES
                )
            contest(f"memcached, 2,000 B {title}, 100 a batch", "a second", contenders)


def direct() -> None:
    def served(number: int) -> Round:
        with _serving(*_ours(folder / "c", "--direct")) as server:
            return _get(server, number)

    with scratch() as folder:
        batches.load(folder / "c")
        contenders: dict[str, Contender] = {
            "memcached front": served,
            "get_many": partial(batches.get_many, folder / "c", BATCH),
        }
        contest("2,000 B multi-gets, direct I/O, 100 a batch", "a second", contenders)
