"""Loads that a full cache must cope with, through a mount of 256 MiB."""

import os
import time
from collections.abc import Callable
from statistics import mean

from benchmarks.eviction.client import Client, mounted
from benchmarks.harness import table
from zcachefs.text.units import MIB

SIZE_BYTES, FILE_BYTES = 256 * MIB, 100_000
FULL = SIZE_BYTES // FILE_BYTES


def _new_set(client: Client, size_bytes: int) -> str:
    client.fill()
    names = [f"new{number}" for number in range(SIZE_BYTES * 3 // 10 // size_bytes)]
    rounds = [mean([client.ask_for(name, size_bytes) for name in names]) for _ in range(4)]
    return ", ".join(f"{each:.0%}" for each in rounds)


def _late_reads(client: Client, share: float) -> str:
    client.fill()
    delay, hits = int(FULL * share), []
    for number in range(3 * FULL):
        client.write(f"new{number}", FILE_BYTES)
        hits += [client.read(f"new{number - delay}")] if number >= delay else []
    return f"{mean(hits):.0%}"


def _scan(client: Client) -> str:
    names = [f"hot{number}" for number in range(FULL * 3 // 10)]
    for name in [*names * 4, *(f"scan{number}" for number in range(2 * FULL))]:
        client.ask_for(name, FILE_BYTES)
    return f"{mean(map(client.read, names)):.0%}"


def _brief(client: Client) -> str:
    (client.path / "brief").mkdir()
    os.setxattr(client.path / "brief", "user.zcachefs.ttl", b"0.05")
    names = [f"lasting{number}" for number in range(FULL * 4 // 10)]
    for name in names:
        client.write(name, FILE_BYTES)
        for number in range(7):
            (client.path / "brief" / f"{name}.{number}").write_bytes(bytes(FILE_BYTES))
    time.sleep(0.1)
    return f"{mean(map(client.read, names)):.0%}"


LOADS: dict[str, Callable[[Client], str]] = {
    "a new set of 30%: hits by round": lambda client: _new_set(client, FILE_BYTES),
    "the same in files of 1 MB": lambda client: _new_set(client, 1_000_000),
    "first read a fifth of the cache later": lambda client: _late_reads(client, 0.2),
    "first read half the cache later": lambda client: _late_reads(client, 0.5),
    "30% in use, left after a scan of twice the cache": _scan,
    "40% long-lived, left after 50 ms TTLs among them": _brief,
}


def compare() -> None:
    def outcome(load: Callable[[Client], str], eviction: str) -> str:
        with mounted("256M", f"--set=eviction={eviction}") as client:
            return load(client)

    evictions = "adaptive", "fifo"
    rows = ([name, *(outcome(load, each) for each in evictions)] for name, load in LOADS.items())
    table("Through a full mount", ["", *evictions], rows)
