"""The engine beside itself: while GC runs, at ten times the objects, and starting up."""

import os
import subprocess
import sys
import threading
import time
from random import Random
from statistics import median

from benchmarks.harness import COMMAND, scratch, table
from benchmarks.peers.turns import ROUNDS, timed
from zcachefs import Cache


def during_gc() -> None:
    """The same writer runs in both cases; only in the full cache does that set GC going."""
    value, rows = os.urandom(4000), []
    for name, size in (("no GC", "2G"), ("GC running", "128M")):
        with scratch() as folder, Cache(folder / "c", size=size, ram="8M") as cache:
            written, done, random = [0], threading.Event(), Random(1)

            def write(count: int = 20, cache: Cache = cache, written: list[int] = written) -> None:
                for _ in range(count):
                    cache.set(b"%d" % written[0], value)
                    written[0] += 1

            def keep_writing(done: threading.Event = done) -> None:
                while not done.wait(0.001):
                    write()

            write(40_000)
            writer, resets, waits = (
                threading.Thread(target=keep_writing),
                cache.stats()["zone_resets"],
                [],
            )
            writer.start()
            for _ in range(20_000):
                key, started = (
                    b"%d" % (written[0] - 1 - random.randrange(20_000)),
                    time.perf_counter(),
                )
                assert cache.get(key) in (value, None)
                waits.append(1e6 * (time.perf_counter() - started))
                time.sleep(0.0001)
            done.set()
            writer.join()
            waits.sort()
            rows.append([name, cache.stats()["zone_resets"] - resets, waits[10_000], waits[19_800]])
    table("4 KB reads beside a writer", ["", "zones reset", "p50 us", "p99 us"], rows)


def _at_scale(count: int) -> list[object]:
    value, random = os.urandom(256), Random(1)
    with scratch() as folder, Cache(folder / "c", size=count * 400, ram="8M") as cache:
        sets = timed(lambda number: cache.set(b"key:%012d" % number, value), range(count))
        numbers = [random.randrange(count) for _ in range(300_000)]
        gets = timed(lambda number: cache.get(b"key:%012d" % number), numbers)
        return [count, 1e6 / sets.rate, 1e6 / gets.rate, cache.stats()["index_bytes"] / count]


def scale() -> None:
    headers = ["objects", "set us", "get us", "index bytes an object"]
    table("Ten times the objects", headers, map(_at_scale, (320_000, 3_200_000)))


def start() -> None:
    def seconds(*command: str) -> float:
        started = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started

    commands = {
        "zcachefs --version": (COMMAND, "--version"),
        "import zcachefs": (sys.executable, "-c", "import zcachefs"),
    }
    rows = (
        [name, median(seconds(*command) for _ in range(ROUNDS))]
        for name, command in commands.items()
    )
    table("Starting", ["", "seconds"], rows)
