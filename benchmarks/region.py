"""The region policy: Z-CacheLib's comparison, and replay's own overhead."""

import os
import subprocess
from itertools import product

from benchmarks.harness import (
    CLOUDPHYSICS,
    COMMAND,
    ORM_BUSY,
    TRACES,
    Run,
    chosen,
    play,
    play_all,
    table,
)

SCHEMES: dict[str, dict[str, object]] = {
    "LRU, migration": {"eviction": "lru", "zdrop": "off"},
    "FIFO": {"eviction": "fifo"},
    "one region a zone": {"eviction": "lru", "region_size": "zone"},
    "zLRU alone": {"eviction": "zlru", "zdrop": "off", "vop": 0.2},
    "zDrop alone": {"eviction": "lru"},
    "zLRU and zDrop": {"eviction": "zlru"},
    "adaptive (default)": {},
}
# Requests enough to write the cache three times or more over; the first half is warm-up.
WORKLOADS = {"l2_wc": 200_000, "l2_reg": 800_000, "flat": 3_000_000}


def paper() -> None:
    def trace(name: str) -> str:
        [folder] = TRACES.glob(f"meta/*{name}*")
        return f"{folder}:requests={WORKLOADS[name]},shrink=16"

    cases = list(product(SCHEMES, WORKLOADS))
    runs = (
        Run(
            trace(name),
            "128M",
            "4M",
            options=SCHEMES[scheme] | {"region_size": SCHEMES[scheme].get("region_size", "128K")},
            warmup=WORKLOADS[name] // 2,
        )
        for scheme, name in cases
    )
    found = dict(zip(cases, play_all(runs), strict=True))
    cells = {
        case: f"{got.hit_ratio:.2%}, {got.write_amplification:.2f}" for case, got in found.items()
    }
    rows = [[scheme, *(cells[scheme, name] for name in WORKLOADS)] for scheme in SCHEMES]
    table(
        "Hit ratio and WA: 128 zones, 8 regions each, objects at 1/16 size", ["", *WORKLOADS], rows
    )


def overhead() -> None:
    runs = {
        "cloudphysics": Run(CLOUDPHYSICS, "512M", "16M"),
        "orm-busy": Run(ORM_BUSY, "16M", "1M"),
    }
    runs["Zipf"] = Run("zipf", "32M", "4M")
    rows: list[list[object]] = [
        [name, f"{1 - play(run).engine_share:.0%}"] for name, run in runs.items()
    ]
    table("Replay's share of its run time", ["trace", "outside the cache"], rows)
    rows = []
    for requests in ("500k", "5M"):
        command = [COMMAND, "replay", f"zipf:requests={requests}", "--size=16M", "--ram=4M"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        rows.append([requests, usage.ru_maxrss / 1024])
    table("Replay's memory", ["requests", "peak MiB"], rows)


if __name__ == "__main__":
    chosen({"paper": paper, "overhead": overhead}, __doc__)
