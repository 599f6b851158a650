"""What the benchmarks of the tiny-object policies share: three loads, and a check on memory."""

import os
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.harness import ORM_BUSY, Run, proc_field, scratch
from zcachefs import Cache
from zcachefs.replay.figures import Figures
from zcachefs.text.units import MIB

OBJECT_BYTES = 265
"""The mean of Nemo's 250 +- 200 bytes, once it is cut off at the smallest object."""


def loads(
    size_mib: int, ram_mib: int, policy: str, options: Mapping[str, object]
) -> dict[str, Run]:
    """Each is measured once the cache has been written over."""
    held = size_mib * MIB // OBJECT_BYTES
    cache = f"{size_mib}M", f"{ram_mib}M", policy, options
    return {
        "all new": Run(f"unique:requests={held * 8 // 5}", *cache, warmup=held * 6 // 5),
        "Zipf": Run(
            f"zipf:keys={10 * held},alpha=0.8,requests={3 * held}", *cache, warmup=2 * held
        ),
        "orm-busy": Run(ORM_BUSY, "16M", "1M", policy, options, warmup=500_000),
    }


def updates(size_mib: int, ram_mib: int, policy: str, options: Mapping[str, object]) -> Run:
    """Every other request overwrites a key, of about as many as the device could hold."""
    held = size_mib * MIB // OBJECT_BYTES
    trace = f"zipf:keys={held},alpha=0.7,requests={4 * held},sets=0.5"
    return Run(trace, f"{size_mib}M", f"{ram_mib}M", policy, options, warmup=3 * held)


def large_load(size_mib: int, ram_mib: int, policy: str, options: Mapping[str, object]) -> Run:
    """All-new keys, with one request in ten a lookup of an earlier one: a single run gives all."""
    held = size_mib * MIB // OBJECT_BYTES
    trace = f"unique:requests={held * 23 // 20},rereads=0.1,window={held // 2}"
    return Run(trace, f"{size_mib}M", f"{ram_mib}M", policy, options, warmup=held * 21 // 20)


def live_share(figures: Figures) -> float:
    """Of the device: keys and values, without the records' 12 bytes."""
    return float(figures.stats["live_bytes"] - 12 * figures.objects) / figures.size_bytes


def resident_index(
    size_mib: int, ram_mib: int, policy: str, options: Mapping[str, object]
) -> tuple[float, float]:
    """Bits an object by `stats`, and by what opening the full cache adds to a new process."""
    with scratch() as folder:
        paths = [str(folder / name) for name in ("empty", "full")]
        Cache(paths[0], size="16M", policy=policy, options=options).close()
        with Cache(
            paths[1], size=size_mib * MIB, ram=ram_mib * MIB, policy=policy, options=options
        ) as cache:
            for number in range(size_mib * MIB // OBJECT_BYTES):
                cache.set(b"%015d" % number, bytes(OBJECT_BYTES - 15))
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            return pool.submit(_opened, paths[0], paths[1], ram_mib).result()


def _opened(empty: str, full: str, ram_mib: int) -> tuple[float, float]:
    import ctypes

    def anonymous_bytes() -> int:
        ctypes.CDLL(None).malloc_trim(0)
        return 1024 * proc_field(os.getpid(), "status", "RssAnon")

    with Cache(empty, ram=ram_mib * MIB):  # Everything is imported by this one.
        before = anonymous_bytes()
        with Cache(full, ram=ram_mib * MIB) as cache:
            for number in range(20_000):
                cache.get(b"%015d" % (number * 997))
            added, stats = anonymous_bytes() - before, cache.stats()
    return 8 * stats["index_bytes"] / stats["objects"], 8 * added / stats["objects"]
