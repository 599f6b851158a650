"""Contenders take turns, and their rounds are summed up."""

from collections.abc import Callable, Mapping
from statistics import median
from time import perf_counter
from typing import NamedTuple

from benchmarks.harness import table

ROUNDS = 5


class Round(NamedTuple):
    rate: float
    p50_us: float | None = None
    p99_us: float | None = None
    resident_mib: float | None = None


Contender = Callable[[int], Round]
"""Given the round's number."""


def timed(operation: Callable[[int], object], numbers: range | list[int], each: float = 1) -> Round:
    """Latency is taken on the last tenth only, and the rate on the rest: the clock has a cost."""
    cut, waits = len(numbers) * 9 // 10, []
    started = perf_counter()
    for number in numbers[:cut]:
        operation(number)
    rate = cut * each / (perf_counter() - started)
    for number in numbers[cut:]:
        started = perf_counter()
        operation(number)
        waits.append(1e6 * (perf_counter() - started))
    waits.sort()
    return Round(rate, waits[len(waits) // 2], waits[len(waits) * 99 // 100])


def contest(title: str, unit: str, contenders: Mapping[str, Contender]) -> None:
    """The ratio is the first contender's rate to each one's."""
    rounds: dict[str, list[Round]] = {name: [] for name in contenders}
    for number in range(ROUNDS):
        for name, contender in contenders.items():
            rounds[name].append(contender(number))
    rates = {name: median(each.rate for each in own) for name, own in rounds.items()}
    rows = []
    for name, own in rounds.items():
        spread = f"{min(r.rate for r in own):,.0f} to {max(r.rate for r in own):,.0f}"
        rest = [
            median(filter(None, column)) if all(column) else None
            for column in list(zip(*own, strict=True))[1:]
        ]
        rows.append(
            [name, f"{rates[name]:,.0f}", spread, next(iter(rates.values())) / rates[name], *rest]
        )
    table(title, ["", unit, "spread", "ratio", "p50 us", "p99 us", "resident MiB"], rows)
