"""The hierarchical policy beside Kangaroo, FairyWREN and Nemo's model. `large` is at 2.5 GiB."""

import math
import os

from benchmarks import tiny
from benchmarks.harness import Run, chosen, play_all, proc_field, scratch, table
from zcachefs import Cache
from zcachefs.policies.hierarchical.policy import POLICY
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.small.pages import PAYLOAD_BYTES
from zcachefs.text.units import GIB, MIB
from zcachefs.zstorage.geometry import choose_geometry

MODES = ("kangaroo", "fairywren")
_OBJECTS_A_SET = PAYLOAD_BYTES / (tiny.OBJECT_BYTES + 12)


def steady(scale: int = 1) -> None:
    runs: dict[tuple[str, str], Run] = {}
    for mode in MODES:
        cache = 256 * scale, 16 * scale, "hierarchical", {"mode": mode}
        loads = tiny.loads(*cache) if scale == 1 else {"mostly new": tiny.large_load(*cache)}
        if scale == 1 and mode == "fairywren":
            loads["Zipf, half sets"] = tiny.updates(*cache)
        runs |= {(mode, load): run for load, run in loads.items()}
    rows = []
    for case, got in zip(runs, play_all(runs.values()), strict=True):
        addresses = 8 * got.stats["details"]["full_set_index_bytes"] / got.objects
        reads = got.device_reads_per_hit, got.device_reads_per_miss
        written = got.write_amplification, got.device_bytes_written >> 20
        rows.append([*case, *written, got.index_bits_per_object, addresses, *reads, got.hit_ratio])
    headers = [
        "mode",
        "load",
        "WA",
        "device MiB",
        "index bits",
        "of which set index",
        "reads a hit",
    ]
    title = f"{256 * scale} MiB, --ram {16 * scale}M; orm-busy on 16 MiB"
    table(title, [*headers, "a miss", "hit ratio"], rows)


def memory() -> None:
    rows = (
        [mode, *tiny.resident_index(512, 16, "hierarchical", {"mode": mode, "op": 0.3})]
        for mode in MODES
    )
    table("Index bits an object at 512 MiB, op=30%", ["mode", "by stats", "resident"], rows)


def _small(load: str, **options: object) -> Run:
    return tiny.loads(32, 2, "hierarchical", options)[load]


def breakdown() -> None:
    options: dict[str, object] = {"mode": "kangaroo", "threshold": 1, "eviction": "fifo"}
    steps: dict[str, dict[str, object]] = {
        "sets alone (a log of 0.1%)": {"log_share": 0.001},
        "+ log": {"log_share": 0.05},
        "+ threshold": {"threshold": 2},
        "+ RRIParoo (Kangaroo)": {"eviction": "rrip"},
        "+ nest packing, - threshold": {"nest": "on", "threshold": 1},
        "+ hot and cold": {"hot_cold": "on", "cold_pages": 1},
        "+ three cold pages (the default)": {"cold_pages": 3},
    }
    runs = [_small("Zipf", **(options := options | change)) for change in steps.values()]
    rows = (
        [
            name,
            got.write_amplification,
            got.device_bytes_by_cause["gc"] / got.user_bytes_written,
            got.hit_ratio,
        ]
        for name, got in zip(steps, play_all(runs), strict=True)
    )
    table("Zipf on 32 MiB", ["", "WA", "of which GC", "hit ratio"], rows)


def sweep() -> None:
    # Nemo measured p, the share of set writes that the log forces, at these over-provisionings.
    cases = [
        (0.05, 0.05, 0.25),
        (0.1, 0.05, 0.25),
        (0.2, 0.05, 0.25),
        (0.05, 0.2, 0.63),
        (0.05, 0.5, 0.96),
    ]
    runs = [_small("all new", log_share=log, op=op, cold_pages=1) for log, op, _ in cases]
    rows = (
        [
            f"{log:.0%}",
            f"{op:.0%}",
            1 + (2 - p) * (1 - op) * (1 - log) / (2 * log),
            got.write_amplification,
        ]
        for (log, op, p), got in zip(cases, play_all(runs), strict=True)
    )
    table(
        "FairyWREN with one cold page, all-new keys",
        ["log", "op", "1 + Nemo's equation 8", "WA"],
        rows,
    )


def threshold() -> None:
    def model(least: int) -> float:
        """Kangaroo's theorem 1, with the binomial in its Poisson limit."""
        mean = _OBJECTS_A_SET * 0.05 / 0.95**2
        odds = {n: mean**n / math.factorial(n) for n in range(1, 40)}
        admitted = sum(p for n, p in odds.items() if n >= least)
        batch = sum(n * p for n, p in odds.items() if n >= least) / admitted
        share = admitted / sum(odds.values())
        return 1 + _OBJECTS_A_SET * share / batch

    runs = [_small("all new", mode="kangaroo", threshold=least) for least in (1, 2, 3)]
    rows = []
    for least, got in enumerate(play_all(runs), 1):
        written = got.device_bytes_by_cause
        fill = (written["data"] + written["gc"]) / (
            written["data"] + written["gc"] + written["padding"]
        )
        rows.append(
            [
                least,
                model(least),
                written["data"] / fill / got.user_bytes_written,
                got.write_amplification,
            ]
        )
    table("Kangaroo, all-new keys", ["threshold", "theorem 1", "WA without GC", "WA"], rows)


def at_scale() -> None:
    """The paper's table 3 is worked out for 2 TB and objects of 200 bytes, and so is ours."""
    options = {each.name: each.default for each in POLICY.options} | {"object_size": 200}
    shape = Shape.of(choose_geometry(2048 * GIB, None, None), options)
    objects = (shape.set_count * shape.subsets + shape.log_pages) * shape.objects_a_page
    log, addresses = shape.log_index_bytes, shape.address_bytes
    ours = log, addresses, shape.index_bytes - log - addresses, shape.index_bytes
    rows = ["FairyWREN", 3.2, 1.3, 3.8, 8.3], ["ours", *(8 * each / objects for each in ours)]
    table("Bits an object", ["", "log, if full", "set index", "filters and hits", "all"], rows)


def empty() -> None:
    rows = []
    for size in ("64G", "2T"):
        with scratch() as folder:
            before = proc_field(os.getpid(), "status", "RssAnon")
            with Cache(folder / "c", size=size, policy="hierarchical") as cache:
                cache.sync()
                added_mib = (proc_field(os.getpid(), "status", "RssAnon") - before) / 1024
                stats = cache.stats()
        sizes = stats["index_bytes"], stats["device_bytes_written"]
        rows.append([size, added_mib, *(each / MIB for each in sizes)])
    table("An empty cache, in MiB", ["size", "resident, with imports", "index", "written"], rows)


if __name__ == "__main__":
    parts = {"steady": steady, "memory": memory, "breakdown": breakdown, "sweep": sweep}
    parts |= {"2T": at_scale, "empty": empty}
    chosen(parts | {"threshold": threshold, "large": lambda: steady(10)}, __doc__)
