"""The setgroup policy beside Nemo. `large` is the first table at ten times the size and RAM."""

import time

from benchmarks import tiny
from benchmarks.harness import Run, chosen, play_all, scratch, table
from zcachefs import Cache

LAYOUTS = ("sets", "packed")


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


def groups() -> None:
    rows = []
    for ram in ("32M", "8M", "2M", "1M"):
        with (
            scratch() as folder,
            Cache(folder / "c", size="256M", ram=ram, policy="setgroup") as cache,
        ):
            for number in range(900_000):
                cache.set(b"%015d" % number, bytes(250))
            before, started = cache.stats(), time.perf_counter()
            for number in range(50_000):
                cache.get(b"absent%d" % number)
            micros = (time.perf_counter() - started) * 20
            reads = (cache.stats()["device_reads"] - before["device_reads"]) / 50_000
            bits = 8 * before["index_bytes"] / before["objects"]
            rows.append([ram, before["details"]["set_groups"], bits, reads, micros])
    table("A miss at 256 MiB", ["--ram", "set-groups", "index bits", "reads", "microseconds"], rows)


if __name__ == "__main__":
    parts = {"steady": steady, "memory": memory, "fill": fill, "groups": groups}
    chosen(parts | {"large": lambda: steady(10)}, __doc__)
