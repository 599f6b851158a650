"""Real traces: beside LRU and S3-FIFO, under every policy, and through a mount."""

from statistics import mean

from benchmarks.eviction.client import mounted
from benchmarks.harness import CLOUDPHYSICS, TRACES, Run, play, play_all, table, workload_of
from zcachefs.policies.registry import built_in_names

# Trace, cache and object size; then LRU and S3-FIFO in libcachesim 0.3.5, which has no overhead.
REAL = {
    ("web07.txt.xz", "128M", "16K"): (0.6716, 0.6749),
    ("web07.txt.xz", "128M", "94K"): (0.5275, 0.5600),
    ("web07.txt.xz", "128M", "200K"): (0.4745, 0.5177),
    ("arc-p2.txt.xz", "32M", "2K"): (0.1226, 0.1282),
    ("arc-p6.txt.xz", "64M", "1K"): (0.1394, 0.3207),
    ("adaptsize.txt.xz", "64M", None): (0.3972, 0.4115),
    ("cloudphysics.oracleGeneral.bin", "512M", None): (0.2823, 0.3660),
    ("cloudphysics.oracleGeneral.bin", "1G", None): (0.3703, 0.5078),
}
PASSES = "epochs.txt.xz", "32M", "4K"

Case = tuple[str, str, str | None]


def _run(case: Case, eviction: str = "auto") -> Run:
    name, size, object_size = case
    options = {"eviction": eviction}
    return Run(str(TRACES / name), size, "4M", options=options, object_size=object_size)


def _name(case: Case) -> str:
    return ", ".join(filter(None, [case[0].split(".")[0], *case[1:]]))


def compare() -> None:
    cases, evictions = REAL | {PASSES: (0.1380, 0.1689)}, ("fifo", "zlru", "adaptive")
    figures = play_all(_run(case, eviction) for case in cases for eviction in evictions)
    rows, gaps = [], []
    for case, (lru, s3fifo) in cases.items():
        ours = [next(figures) for _ in evictions]
        cells = (f"{got.hit_ratio:.4f} ({got.write_amplification:.2f})" for got in ours)
        written = ours[-1].device_bytes_written / ours[0].device_bytes_written
        rows.append([_name(case), *cells, f"{written:.2f}", f"{lru:.4f}", f"{s3fifo:.4f}"])
        gaps += [ours[-1].hit_ratio - s3fifo] * (case in REAL)
    title = f"Hit ratio (WA); on the real traces {100 * mean(gaps):+.1f} points from S3-FIFO"
    table(title, ["", *evictions, "its bytes over fifo's", "LRU", "S3-FIFO"], rows)


def policies() -> None:
    runs = [Run(CLOUDPHYSICS, "512M", "16M", name) for name in built_in_names()]
    rows = ([got.policy, got.hit_ratio, got.write_amplification] for got in play_all(runs))
    table("CloudPhysics at 512 MiB", ["policy", "hit ratio", "WA"], rows)


def through_mount() -> None:
    rows = []
    for case in (*list(REAL)[:3], *list(REAL)[5:7]):
        run, hits = _run(case), []
        with mounted(run.size, f"--ram={run.ram}") as client:
            for batch in workload_of(run).batches():
                for _, _, key, size_bytes, *_ in batch:
                    hits.append(client.ask_for(key.hex(), max(size_bytes - len(key), 0)))
            wear = client.stats()["write_amplification"]
        replayed = play(run)
        rows.append([_name(case), mean(hits), wear])
        rows[-1] += [replayed.hit_ratio, replayed.write_amplification]
    headers = ["", "mount", "WA", "replay", "WA"]
    table("Hit ratio, with a temporary file, a rename and a chmod for each miss", headers, rows)
