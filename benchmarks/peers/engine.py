"""The engine beside itself: while GC runs, at ten times the objects, and starting up."""

import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from functools import partial
from random import Random
from statistics import median

from benchmarks.harness import COMMAND, recache, scratch, table
from benchmarks.peers.turns import ROUNDS, Round, contest, timed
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


def scale() -> None:
    """The larger cache comes first, so a ratio of 0.8 is 1.25 times as long."""
    value, counts = os.urandom(256), (3_200_000, 320_000)

    def write(count: int, number: int) -> Round:
        cache = caches[count]
        return timed(lambda at: cache.set(b"key:%012d" % at, value), range(number, count, ROUNDS))

    def read(count: int, number: int) -> Round:
        def one(at: int) -> None:
            assert cache.get(b"key:%012d" % at) == value

        recache(folder / str(count))
        cache, random = caches[count], Random(number)
        return timed(one, [random.randrange(count) for _ in range(300_000)])

    with scratch() as folder, ExitStack() as stack:
        caches = {
            count: stack.enter_context(Cache(folder / str(count), size=count * 400, ram="8M"))
            for count in counts
        }
        for title, work in (("set", write), ("get", read)):
            contenders = {f"{count:,} objects": partial(work, count) for count in counts}
            contest(f"Ten times the objects, 256 B {title}", "a second", contenders)
        rows = [[count, cache.stats()["index_bytes"] / count] for count, cache in caches.items()]
        table("The index", ["objects", "bytes an object"], rows)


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
