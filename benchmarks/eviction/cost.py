"""What eviction costs in speed and memory, beside another checkout named by $ZCACHEFS_BASELINE.

Run as a script, this file is one round, and uses nothing but the public interface.
"""

import json
import os
import subprocess
import sys
import tempfile
from random import Random
from statistics import median
from time import perf_counter

import zcachefs

ROUNDS = 7
VALUE = bytes(256)


def one_round() -> dict[str, float]:
    random, figures = Random(1), {}
    new = [b"key:%012d" % number for number in range(1_200_000)]
    skewed = [b"zipf:%011d" % 4_000_000 ** random.random() for _ in range(1_000_000)]
    with (
        tempfile.TemporaryDirectory() as folder,
        zcachefs.Cache(f"{folder}/c", size="128M", ram="8M") as cache,
    ):
        for state, keys, kept in (
            ("half full", new[:200_000], 200_000),
            ("full", new[200_000:], 80_000),
        ):
            started = perf_counter()
            for key in keys:
                cache.set(key, VALUE)
            figures[f"sets a second, {state}"] = len(keys) / (perf_counter() - started)
            wanted, started = random.choices(keys[-kept:], k=200_000), perf_counter()
            assert all(map(cache.get, wanted))
            figures[f"gets a second, {state}"] = len(wanted) / (perf_counter() - started)
            stats = cache.stats()
            figures[f"index bytes an object, {state}"] = stats["index_bytes"] / stats["objects"]
        started = perf_counter()
        for key in skewed:
            if cache.get(key) is None:
                cache.set(key, VALUE)
        figures["requests a second, full, Zipf"] = len(skewed) / (perf_counter() - started)
    return figures


def compare() -> None:
    from benchmarks.harness import table

    pythons = {"this checkout": sys.executable}
    if baseline := os.environ.get("ZCACHEFS_BASELINE"):
        pythons["baseline"] = f"{baseline}/.venv/bin/python"
    rounds = [
        [json.loads(subprocess.check_output([python, __file__])) for python in pythons.values()]
        for _ in range(ROUNDS)
    ]
    rows = []
    for name in rounds[0][0]:
        sides = [[each[name] for each in side] for side in zip(*rounds, strict=True)]
        medians, highest = list(map(median, sides)), list(map(max, sides))
        cells = (f"{each:,.0f}" if each > 1000 else f"{each:.1f}" for each in medians)
        rows.append([name, *cells, *(f"{each[0] / each[-1]:.2f}" for each in (medians, highest))])
    headers = ["", *pythons, "ratio", "of the highest"]
    table(f"256-byte values on 128 MiB; medians of {ROUNDS} rounds", headers, rows)


if __name__ == "__main__":
    print(json.dumps(one_round()))
