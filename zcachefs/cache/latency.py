"""Latency percentiles, from a histogram of fixed size."""

from itertools import accumulate

_STEP_BITS = 3
"""Eight buckets for each doubling, so a percentile is within 7%."""


class Latency:
    def __init__(self) -> None:
        self._counts = [0] * (64 << _STEP_BITS)

    def add(self, elapsed_ns: int) -> None:
        shift = max(elapsed_ns.bit_length() - _STEP_BITS - 1, 0)
        self._counts[(shift << _STEP_BITS) + (elapsed_ns >> shift)] += 1

    def percentiles(self) -> dict[str, float]:
        """In seconds; empty before the first sample."""
        totals = list(accumulate(self._counts))
        if not totals[-1]:
            return {}
        return {
            name: _seconds(next(n for n, total in enumerate(totals) if total >= share * totals[-1]))
            for name, share in (("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999))
        }


def _seconds(bucket: int) -> float:
    shift = max((bucket >> _STEP_BITS) - 1, 0)
    return (bucket - (shift << _STEP_BITS) + 0.5) * (1 << shift) / 1e9
