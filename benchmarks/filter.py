"""The filter policy beside region, and the write budget under every policy."""

from functools import partial
from heapq import heappop, heappush
from random import Random

from benchmarks.harness import CLOUDPHYSICS, ORM_BUSY, TRACES, Run, chosen, play, play_all, table
from zcachefs.policies.registry import built_in_names
from zcachefs.replay.requests import GET, SET, UNTIMED_STEP_SECONDS, Batches, Request, Workload
from zcachefs.text.units import KIB, MIB

CONTENDERS: dict[str, tuple[str, dict[str, object]]] = {
    "region": ("region", {}),
    "filter, the rule": ("filter", {"classifier": "read-once"}),
    "filter, SVM": ("filter", {}),
}


def write_heavy(first_within: int) -> Batches:
    """One write in three is read within so many writes, and again 100,000 to 300,000 later."""
    random, due, batch = Random(1), list[tuple[int, bytes]](), list[Request]()
    for number in range(2_000_000):
        key, now = b"key%d" % number, number * UNTIMED_STEP_SECONDS
        batch.append((now, SET, key, max(round(random.gauss(250, 200)), 24), 0))
        if random.random() < 1 / 3:
            heappush(due, (number + random.randrange(first_within), key))
            heappush(due, (number + random.randrange(100_000, 300_000), key))
        while due and due[0][0] <= number:
            batch.append((now, GET, heappop(due)[1], 0, 0))
        if len(batch) > 2000:
            yield batch
            batch = []


def _no_fraction() -> None:
    return None


def synthetic() -> None:
    runs = {}
    for within in (2000, 100_000):
        workload = Workload("write-heavy", "", partial(write_heavy, within), None, _no_fraction)
        for name, each in CONTENDERS.items():
            runs[f"{within:,}", name] = Run(workload, "128M", "18.3M", *each, warmup=1_000_000)
    rows = []
    for case, got in zip(runs, play_all(runs.values()), strict=True):
        details = got.stats["details"]
        index = got.index_bytes / details.get("objects_on_flash", got.objects)
        rows.append(
            [*case, got.write_amplification, got.hit_ratio, index, got.device_reads_per_hit]
        )
        rows[-1] += [details.get("segment_fill"), details.get("classifier")]
    headers = [
        "first read within",
        "",
        "WA",
        "hit ratio",
        "index bytes an object",
        "reads a hit",
        "segment fill",
        "in force",
    ]
    table("Two writes in three never read; 128 MiB", headers, rows)


def traces() -> None:
    caches = {
        "Zipf, 32M": Run("zipf:keys=2M,alpha=0.9,requests=2M", "32M", "4.6M"),
        "CloudPhysics, 512M": Run(CLOUDPHYSICS, "512M", "73M"),
        "orm-busy, 16M": Run(ORM_BUSY, "16M", "2.3M"),
        "orm-busy, 8M": Run(ORM_BUSY, "16M", "4M", zone_size=256 * KIB, zone_capacity=128 * KIB),
        "P6, 512 B, 32M": Run(str(TRACES / "arc-p6.txt.xz"), "32M", "4.6M", object_size="512"),
        "web07, 1,900 B, 16M": Run(str(TRACES / "web07.txt.xz"), "16M", "2.3M", object_size="1900"),
    }
    runs = {
        (trace, name): run._replace(policy=policy, options=options)
        for trace, run in caches.items()
        for name, (policy, options) in CONTENDERS.items()
    }
    rows = (
        [
            *case,
            got.hit_ratio,
            got.device_bytes_written / MIB,
            *map(got.stats["details"].get, ("classifier", "precision", "recall")),
        ]
        for case, got in zip(runs, play_all(runs.values()), strict=True)
    )
    headers = ["trace", "", "hit ratio", "device MiB", "in force", "precision", "recall"]
    table(
        "--ram is a seventh of flash, but 4M beside 8M, where the tier is still a sixth",
        headers,
        rows,
    )


def budget() -> None:
    rows = []
    for policy in built_in_names():
        run = Run("unique:requests=1M,rereads=0.5,window=2k", "32M", "2M", policy)
        free = play(run)
        seconds = free.stats["running_seconds"]
        rate = int(free.device_bytes_written / seconds / 3)
        held = play(run._replace(budget=f"{rate}/s"))
        rows.append([policy, rate / 1024, f"{held.device_bytes_written / seconds / rate - 1:+.1%}"])
    table("A budget of a third of what each would write", ["policy", "KiB/s", "error"], rows)


if __name__ == "__main__":
    chosen({"synthetic": synthetic, "traces": traces, "budget": budget}, __doc__)
