"""The mount, memcached, NBD and two Python processes busy on one cache, every read verified.

Usage: soak [MINUTES]
"""

import os
import socket
import struct
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from random import Random

import zcachefs
from benchmarks.harness import COMMAND, ask, resident_mib, running, scratch, table
from zcachefs.policies.registry import built_in_names
from zcachefs.text.units import MIB

ORIGIN_BYTES = 64 * MIB


def _value(version: int, sizes: tuple[int, ...]) -> bytes:
    return b"%9d" % version * sizes[version % len(sizes)]


def _exercise(
    until: float,
    keys: int,
    sizes: tuple[int, ...],
    write: Callable[[int, bytes], object],
    read: Callable[[int], bytes | None],
) -> int:
    """Returns the number of hits, each of which was the latest value."""
    random, latest, version, hits = Random(keys), dict[int, int](), 0, 0
    while time.time() < until:
        key = int(keys * random.random() ** 3)
        if key not in latest or random.random() < 0.4:
            latest[key] = version = version + 1
            write(key, _value(version, sizes))
        elif (value := read(key)) is not None:
            assert value == _value(latest[key], sizes), f"key {key} is wrong"
            hits += 1
    return hits


def files(folder: Path, until: float) -> int:
    def read(key: int) -> bytes | None:
        try:
            return (folder / "m" / f"file{key}").read_bytes()
        except FileNotFoundError:
            return None

    def write(key: int, value: bytes) -> None:
        (folder / "m" / f"file{key}").write_bytes(value)

    return _exercise(until, 5000, (5, 30, 100, 900, 20_000), write, read)


def memcached(folder: Path, until: float) -> int:
    from pymemcache.client.base import Client

    client = Client(f"unix:{folder}/memcached")
    write = lambda key, value: client.set(f"key{key}", value)  # noqa: E731
    return _exercise(
        until, 300_000, (5, 30, 100, 200, 400), write, lambda key: client.get(f"key{key}")
    )


def python(name: str, folder: Path, until: float) -> int:
    with zcachefs.Cache(folder / "c", shared=True) as cache:
        keys = cache.directory("python")
        return _exercise(
            until,
            20_000,
            (5, 30, 100, 200, 400, 900, 3, 60, 40_000),
            lambda key, value: keys.set(f"{name}{key}", value),
            lambda key: keys.get(f"{name}{key}"),
        )


def nbd(folder: Path, until: float) -> int:
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as replies:
        connection.connect(str(folder / "nbd"))
        connection.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, 0))
        replies.read(18 + 10)

        def request(key: int, data: bytes = b"") -> bytes:
            head = struct.pack(">IHHQQI", 0x25609513, 0, bool(data), 0, key * 9000, 9000)
            connection.sendall(head + data)
            assert replies.read(16)[4:8] == bytes(4)
            return b"" if data else replies.read(9000)

        return _exercise(until, ORIGIN_BYTES // 9000, (1000,), request, request)


CLIENTS: dict[str, Callable[[Path, float], int]] = {
    "file hits": files,
    "memcached hits": memcached,
    "NBD reads": nbd,
    "Python hits": partial(python, "one"),
    "another's": partial(python, "two"),
}


def soak(policy: str, seconds: float) -> list[object]:
    with scratch() as folder, ProcessPoolExecutor(len(CLIENTS)) as pool:
        (folder / "origin").write_bytes(bytes(ORIGIN_BYTES))
        flags = [f"--policy={policy}", "--size=64M", "--ram=8M", "--origin", folder / "origin"]
        flags += [f"--memcached=unix:{folder}/memcached", f"--nbd=unix:{folder}/nbd"]
        with running(COMMAND, "mount", "--foreground", folder / "c", folder / "m", *flags) as mount:
            until = time.time() + seconds
            clients = [pool.submit(each, folder, until) for each in CLIENTS.values()]
            resident, descriptors = [], []
            for _ in range(4):
                time.sleep(seconds / 4.1)
                resident.append(f"{resident_mib(mount.pid):.0f}")
                descriptors.append(str(len(os.listdir(f"/proc/{mount.pid}/fd"))))
            hits = [client.result() for client in clients]
            fills = ask(folder / "c", "stats")["device_bytes_written"] / (64 * MIB)
    return [policy, *hits, fills, ", ".join(resident), ", ".join(descriptors)]


if __name__ == "__main__":
    if not "".join(sys.argv[1:]).replace(".", "0").isdecimal() and sys.argv[1:]:
        raise SystemExit(__doc__)
    minutes, policies = float(sys.argv[1]) if sys.argv[1:] else 20, built_in_names()
    headers = ["policy", *CLIENTS, "device fills", "MiB by quarter", "descriptors"]
    rows = (soak(policy, 60 * minutes / len(policies)) for policy in policies)
    table(f"{minutes:g} minutes in all", headers, rows)
