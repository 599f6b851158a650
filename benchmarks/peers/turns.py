"""Contenders take turns, and their rounds are summed up."""

import subprocess
from collections.abc import Callable, Mapping
from statistics import median
from time import perf_counter
from typing import NamedTuple

from benchmarks.harness import cpu_seconds, resident_mib, table

ROUNDS = 5


class Round(NamedTuple):
    rate: float
    cpu_us: float | None = None
    """For each of what the rate counts, on all the threads of the process that serves it."""
    p50_us: float | None = None
    p99_us: float | None = None
    resident_mib: float | None = None


class Trouble(Exception):
    """A peer could not do the work."""


Contender = Callable[[int], Round]
"""Given the round's number."""


def measured(work: Callable[[], object], count: float, pid: int = 0) -> Round:
    """`pid` is the process that serves the work, if not this one."""
    cpu_before, started = cpu_seconds(pid), perf_counter()
    work()
    rate, cpu_us = count / (perf_counter() - started), 1e6 * (cpu_seconds(pid) - cpu_before) / count
    return Round(rate, cpu_us, resident_mib=resident_mib(pid) if pid else None)


def timed(
    operation: Callable[[int], object], numbers: range | list[int], each: float = 1, pid: int = 0
) -> Round:
    """Latency is taken on the last tenth only, and the rate on the rest: the clock has a cost."""
    cut, waits = len(numbers) * 9 // 10, []

    def work() -> None:
        for number in numbers[:cut]:
            operation(number)

    result = measured(work, cut * each, pid)
    for number in numbers[cut:]:
        started = perf_counter()
        operation(number)
        waits.append(1e6 * (perf_counter() - started))
    waits.sort()
    return result._replace(p50_us=waits[len(waits) // 2], p99_us=waits[len(waits) * 99 // 100])


def contest(title: str, unit: str, contenders: Mapping[str, Contender]) -> None:
    """The ratio is the first contender's rate to each one's. Another's trouble goes in its row."""
    rounds: dict[str, list[Round]] = {name: [] for name in contenders}
    first, troubles = next(iter(contenders)), dict[str, Exception]()
    for number in range(ROUNDS):
        for name, contender in contenders.items():
            try:
                if name not in troubles:
                    rounds[name].append(contender(number))
            except (Trouble, OSError, subprocess.SubprocessError) as trouble:
                if name == first:
                    raise
                troubles[name] = trouble
    first_rate = median(each.rate for each in rounds[first])
    rows = [
        [name, None, f"failed: {troubles[name]}", *[None] * 5]
        if name in troubles
        else [name, *_summary(own, first_rate)]
        for name, own in rounds.items()
    ]
    table(title, ["", unit, "spread", "ratio", "CPU us", "p50 us", "p99 us", "resident MiB"], rows)


def _summary(rounds: list[Round], first_rate: float) -> list[object]:
    rates, *columns = zip(*rounds, strict=True)
    rest = [None if None in column else median(column) for column in columns]
    spread = f"{min(rates):,.0f} to {max(rates):,.0f}"
    return [f"{median(rates):,.0f}", spread, first_rate / median(rates), *rest]
