"""The setgroup policy beside Nemo. `large` is the first table at ten times the size and RAM."""

import time
from random import Random
from statistics import median
from typing import Any

from benchmarks import tiny
from benchmarks.harness import Run, chosen, play_all, recache, scratch, table
from zcachefs import Cache
from zcachefs.text.units import MIB

LAYOUTS = ("sets", "packed")
_WRITTEN = "device_bytes_written", "user_bytes_written"


def steady(scale: int = 1) -> None:
    runs: dict[tuple[str, str], Run] = {}
    for layout in LAYOUTS:
        cache = 256 * scale, 16 * scale, "setgroup", {"layout": layout}
        loads = tiny.loads(*cache) if scale == 1 else {"mostly new": tiny.large_load(*cache)}
        runs |= {(layout, load): run for load, run in loads.items()}
    rows = (
        [
            *case,
            got.write_amplification,
            got.index_bits_per_object,
            tiny.live_share(got),
            got.device_reads_per_hit,
            got.device_reads_per_miss,
            got.hit_ratio,
        ]
        for case, got in zip(runs, play_all(runs.values()), strict=True)
    )
    headers = [
        "layout",
        "load",
        "WA",
        "index bits",
        "live share",
        "reads a hit",
        "a miss",
        "hit ratio",
    ]
    table(f"{256 * scale} MiB, --ram {16 * scale}M; orm-busy on 16 MiB", headers, rows)


def memory() -> None:
    rows = (
        [layout, *tiny.resident_index(1024, 64, "setgroup", {"layout": layout})]
        for layout in LAYOUTS
    )
    table("Index bits an object at 1 GiB", ["layout", "by stats", "resident"], rows)


def fill() -> None:
    techniques = {"none": 6.78, "B": 31.32, "P": 36.77, "B+P": 64.13, "B+P+W": 89.34}
    runs = []
    for name in techniques:
        options = {"queue": "B" in name, "delay": 100 * ("P" in name), "writeback": "W" in name}
        trace = "zipf:keys=2M,alpha=0.8,requests=900k"
        runs.append(Run(trace, "64M", "4M", "setgroup", {"layout": "sets", **options}))
    rows = (
        [name, f"{paper}%", f"{got.stats['details']['fill_rate']:.1%}"]
        for (name, paper), got in zip(techniques.items(), play_all(runs), strict=True)
    )
    table(
        "Fill: buffered groups, postponed flush, write-back", ["techniques", "paper", "ours"], rows
    )


def _at_groups(ram_mib: int, size_mib: int) -> list[object]:
    """Written over by a fifth, with new keys; then asked for absent keys, and for any it holds."""
    random = Random(1)
    values = [bytes(max(round(random.gauss(250, 200)), 24) - 15) for _ in range(99_991)]
    held, size, ram = size_mib * MIB // tiny.OBJECT_BYTES, size_mib * MIB, ram_mib * MIB
    with scratch() as folder, Cache(folder / "c", size=size, ram=ram, policy="setgroup") as cache:

        def write(numbers: range) -> dict[str, Any]:
            for number in numbers:
                cache.set(b"%015d" % number, values[number % len(values)])
            cache.sync()
            return cache.stats()

        def read(keys: list[bytes]) -> tuple[float, float]:
            reads, started = cache.stats()["device_reads"], time.thread_time()
            for key in keys:
                cache.get(key)
            micros = (time.thread_time() - started) * 1e6 / len(keys)
            return (cache.stats()["device_reads"] - reads) / len(keys), micros

        end = held * 6 // 5
        before, full = write(range(held)), write(range(held, end))
        written = [full[name] - before[name] for name in _WRITTEN]
        recache(folder)
        misses = [read([b"%d-%d" % (turn, each) for each in range(50_000)]) for turn in range(5)]
        numbers = random.sample(range(end - full["objects"], end), 50_000)
        present = [key for number in numbers if (key := b"%015d" % number) in cache]
        sizes = full["index_bytes"], full["details"]["buffer_bytes"], ram
        index, buffers, all_ram = (8 * each / full["objects"] for each in sizes)
        return [
            f"{size_mib:,}M, {ram_mib}M",
            full["details"]["set_groups"],
            written[0] / written[1],
            read(present)[0],
            *map(median, zip(*misses, strict=True)),
            index,
            index + buffers,
            index + all_ram,
        ]


def groups() -> None:
    headers = ["size, --ram", "set-groups", "WA", "reads a hit", "a miss", "its CPU, us"]
    headers += ["index bits", "with the buffers", "with all of --ram"]
    cases = (8, 240), (8, 5300), (1, 660), (1, 2640)
    table("As the groups grow many", headers, (_at_groups(*each) for each in cases))


if __name__ == "__main__":
    parts = {"steady": steady, "memory": memory, "fill": fill, "groups": groups}
    chosen(parts | {"large": lambda: steady(10)}, __doc__)
