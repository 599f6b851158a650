"""The longest that a get or a set waits, at ten million objects, while the index grows, GC runs and
checkpoints are written. One thread writes as fast as it can, and reads after every fourth write.
"""

import multiprocessing
import os
import resource
import time
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import count
from multiprocessing.sharedctypes import Synchronized
from typing import Any

import zcachefs
from benchmarks.harness import chosen, scratch, table

OBJECTS = int(os.environ.get("ZCACHEFS_OBJECTS", 10_000_000))
SMALL, LARGE = bytes(100), bytes(64_000)
DIRECTORIES = 300_000
BRIEF_SECONDS, LONG_SECONDS = 0.00005, 0.05

Write = tuple[bytes, bytes, float | None, bytes]
"""A key to set, its value and TTL, and a key that may be got."""


def watch_the_machine(worst: "Synchronized[float]") -> None:
    """A process that only sleeps: what it waits beyond that, everything on the machine may."""
    while True:
        began = time.perf_counter()
        time.sleep(0.005)
        worst.value = max(worst.value, time.perf_counter() - began - 0.005)


def blocks_read() -> int:
    """By this thread, from the disk and not the page cache."""
    return resource.getrusage(resource.RUSAGE_THREAD).ru_inblock


def timed(cache: zcachefs.Cache, writes: Iterable[Write]) -> list[object]:
    clock, before = time.perf_counter, cache.stats()
    worst = dict.fromkeys(("set", "get", "get from the disk"), 0.0)
    done = long = 0
    blocks, started = blocks_read(), clock()
    for key, value, ttl, wanted in writes:
        began = clock()
        cache.set(key, value, ttl)
        middle = clock()
        if done % 4 == 0:
            cache.get(wanted)
        done += 1
        if (ended := clock()) - began > BRIEF_SECONDS:
            earlier, blocks = blocks, blocks_read()
            get = "get from the disk" if blocks > earlier else "get"
            for name, seconds in (("set", middle - began), (get, ended - middle)):
                worst[name] = max(worst[name], seconds)
                long += seconds > LONG_SECONDS
    rate, after = done / (clock() - started), cache.stats()
    return [
        *(f"{figure:,.0f}" for figure in (after["objects"], done, rate)),
        after["zone_resets"] - before["zone_resets"],
        (checkpoint_bytes(after) - checkpoint_bytes(before)) >> 20,
        *(f"{seconds * 1000:.0f}" for seconds in worst.values()),
        long,
    ]


def checkpoint_bytes(figures: dict[str, Any]) -> int:
    return int(figures["written"]["checkpoint"])


def small_values(first: int, end: int, ttl_seconds: float | None = None) -> Iterator[Write]:
    """Two in three get the TTL."""
    for number in range(first, end):
        wanted = number - number * 7919 % min(number + 1, OBJECTS)
        yield b"%d" % number, SMALL, ttl_seconds if number % 3 else None, b"%d" % wanted


def large_values(cache: zcachefs.Cache, end: int) -> Iterator[Write]:
    """A few, overwritten, until a checkpoint has come of itself and is over."""
    first = last = checkpoint_bytes(cache.stats())
    for number in count(1):
        yield b"large%d" % (number % 50), LARGE, None, b"%d" % (end - number * 7919 % OBJECTS)
        if number % 2000 == 0:
            before, last = last, checkpoint_bytes(cache.stats())
            if first < before == last:
                return


def measure(policy: str, directory_count: int = 0) -> None:
    worst = multiprocessing.Value("d", 0.0)
    watcher = multiprocessing.Process(target=watch_the_machine, args=(worst,), daemon=True)
    watcher.start()
    size = OBJECTS * 2**31 // 10_000_000
    with scratch() as folder, zcachefs.Cache(folder / "c", size=size, policy=policy) as cache:
        loads = {
            "filling": small_values(0, OBJECTS),
            "written over": small_values(OBJECTS, 9 * OBJECTS // 5),
            "64 KB values": large_values(cache, 9 * OBJECTS // 5),
            "TTLs of 1 s": small_values(9 * OBJECTS // 5, 2 * OBJECTS, 1),
        }
        if directory_count:
            for number in range(directory_count):
                cache.directory(f"{number // 1000}/{number}")
            loads = {f"64 KB values beside {directory_count:,} directories": loads["64 KB values"]}

        def rows() -> Iterator[list[object]]:
            for name, load in loads.items():
                worst.value = 0.0
                yield [name, *timed(cache, load), f"{worst.value * 1000:.0f}"]

        headers = ["load", "objects", "sets", "a second", "zones reset", "checkpoint MiB"]
        headers += ["worst set, ms", "get", "get from the disk", "over 50 ms", "a sleeper"]
        table(f"{policy}: 100-byte values on {size >> 20} MiB", headers, rows())
    watcher.terminate()


if __name__ == "__main__":
    parts = {policy: partial(measure, policy) for policy in ("region", "setgroup", "hierarchical")}
    chosen({**parts, "directories": partial(measure, "region", DIRECTORIES)}, __doc__)
