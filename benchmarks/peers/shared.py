"""Four processes on one shared cache, beside four on one diskcache; and the time to join."""

import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from random import Random
from statistics import median
from time import monotonic
from typing import Any

from benchmarks.harness import recache, scratch, table
from benchmarks.peers.python import KEYS, RAM_BYTES, pairs_of
from benchmarks.peers.turns import ROUNDS, Contender, Round, contest
from zcachefs import Cache

PROCESSES, GETS, BATCH, JOINS = 4, 30_000, 100, 21
OURS, PEER = "shared", "diskcache"
JOIN = """
import sys, time
before = time.perf_counter()
import zcachefs
imported = time.perf_counter()
assert zcachefs.Cache(sys.argv[1], shared=True).get("key") == b"value"
print(1e3 * (time.perf_counter() - imported), 1e3 * (imported - before))
"""

Span = tuple[float, float, int]
"""When a process began and ended, and how many keys it did."""

_worker: dict[str, Any] = {}


def _open(name: str, folder: Path, barrier: object) -> None:
    if name == PEER:
        import diskcache

        cache = diskcache.Cache(folder / name, sqlite_cache_size=RAM_BYTES // 4096 // PROCESSES)
    else:
        cache = Cache(folder / name, size="256M", ram=RAM_BYTES, shared=True)
    _worker.update(cache=cache, barrier=barrier)


def _together(work: Callable[[], object], count: int) -> Span:
    _worker["barrier"].wait()
    began = monotonic()
    work()
    return began, monotonic(), count


def _set(turn: int) -> Span:
    pairs, store = pairs_of(range(turn, KEYS, ROUNDS * PROCESSES)), _worker["cache"].set
    return _together(lambda: [store(*pair) for pair in pairs], len(pairs))


def _get(batch: int, turn: int) -> Span:
    pairs, cache = pairs_of(Random(turn).sample(range(KEYS), GETS)), _worker["cache"]
    keys, values = [key for key, _ in pairs], list[bytes | None]()

    def in_batches() -> None:
        for start in range(0, GETS, batch):
            values.extend(cache.get_many(keys[start : start + batch]).values())

    span = _together(in_batches if batch else lambda: values.extend(map(cache.get, keys)), GETS)
    assert values == [value for _, value in pairs]
    return span


def _round(pool: ProcessPoolExecutor, path: Path, work: Callable[[int], Span], at: int) -> Round:
    if path.exists():
        recache(path)
    begins, ends, counts = zip(
        *pool.map(work, range(at * PROCESSES, (at + 1) * PROCESSES)), strict=True
    )
    return Round(sum(counts) / (max(ends) - min(begins)))


def _joins(path: Path) -> None:
    with Cache(path, shared=True) as cache:
        cache.set("key", b"value")
        command = [sys.executable, "-c", JOIN, str(path)]
        times = [map(float, subprocess.check_output(command).split()) for _ in range(JOINS)]
    rows = zip(("to join, and get a key", "to import"), zip(*times, strict=True), strict=True)
    table(
        "A new process and a running cache",
        ["", "median ms", "most ms"],
        [[what, median(each), max(each)] for what, each in rows],
    )


def compare() -> None:
    context = get_context("spawn")
    with scratch() as folder, ExitStack() as stack:
        pools = {
            name: stack.enter_context(
                ProcessPoolExecutor(
                    PROCESSES, context, _open, (name, folder, context.Barrier(PROCESSES))
                )
            )
            for name in (OURS, PEER)
        }

        def contenders(*works: Callable[[int], Span]) -> dict[str, Contender]:
            return {
                name: partial(_round, pools[name], folder / name, work)
                for name, work in zip(pools, works, strict=True)
            }

        one = partial(_get, 0)
        contest("Four processes, 256 B set", "a second", contenders(_set, _set))
        contest("Four processes, 256 B get", "a second", contenders(one, one))
        title = f"Four processes, get_many of {BATCH} beside the peer's single gets"
        contest(title, "keys a second", contenders(partial(_get, BATCH), one))
        _joins(folder / OURS)
