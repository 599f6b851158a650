"""Turns the history's trials into hit densities, after LHD (Beckmann et al.). Does no I/O.

A density is the hits that an object is expected to bring for each turnover that it is kept. It is
estimated for each standing and band of ages. Where trials are few the estimate leans on what all
standings show at that age, and where those are few too, on a prior: that reuse falls with age and
rises with standing. So a loop, a scan or a delay before the first read each shows up as it is.
"""

import math
from itertools import pairwise
from typing import Any

from zcachefs.policies.region.reuse import (
    AGES,
    BANDS,
    EPOCHS_A_TURNOVER,
    FULL_WEIGHT,
    NEW,
    RETURNED,
    STANDINGS,
    Reuse,
)

Table = list[list[float]]
"""By standing and band."""

_PRIOR_BY_STANDING = 0.25, 0.5, 1, 1, 2, 4
_PRIOR_SHARE = 0.04
"""A rate's prior weighs as much as this share of the store, watched through the band."""
_PRIOR_HITS = 0.02
"""A standing's prior weighs as much as hits on this share of the store."""
_ASSUMED_BY_STANDING = 0.01, 0.012, 0.1, 0.2, 0.2, 0.2
"""Scales the prior to a density that no evidence takes away. Without reuse that makes a FIFO, and
what was in use before a scan outlasts much of it."""
_HALF_LIFE_TURNOVERS = 0.5

_EDGES = [0, *(2**band / EPOCHS_A_TURNOVER for band in range(BANDS))]
_WIDTHS = [end - start for start, end in pairwise(_EDGES)]
_DECAY = 0.5 ** (1 / (_HALF_LIFE_TURNOVERS * EPOCHS_A_TURNOVER))


def _prior_at(age_turnovers: float) -> float:
    return 1 / (age_turnovers + 0.5)


_PRIOR_BY_BAND = [_prior_at((start + end) / 2) for start, end in pairwise(_EDGES)]
_ASSUMED = [
    # At the last age, which stands for all greater ones, every standing is worth the least.
    [*(weight * _prior_at(age / EPOCHS_A_TURNOVER) for age in range(AGES - 1)), 0.001]
    for weight in _ASSUMED_BY_STANDING
]


class Forecast:
    def __init__(self, reuse: Reuse, *, in_passes: bool) -> None:
        """In passes everything returns, so until trials say more, that is no better than new."""
        self._reuse = reuse
        alike = [NEW if in_passes and each == RETURNED else each for each in range(STANDINGS)]
        self._priors = [_PRIOR_BY_STANDING[each] for each in alike]
        self._assumed = [_ASSUMED[each] for each in alike]
        self._hits: Table = [[0.0] * BANDS for _ in range(STANDINGS)]
        self._watched: Table = [[0.0] * BANDS for _ in range(STANDINGS)]
        """How long trials have run, in turnovers."""
        self._publish()

    @property
    def is_due(self) -> bool:
        return self._reuse.clock >= self._reuse.epoch + 1

    def update(self) -> None:
        """End the epochs that are over, and publish what they have shown."""
        while self.is_due:
            hits, running = self._reuse.end_epoch()
            self._hits = _aged(self._hits, hits, 1)
            self._watched = _aged(self._watched, running, 1 / EPOCHS_A_TURNOVER)
        self._publish()

    def state(self) -> Any:
        reuse = self._reuse
        tables = [
            [[round(x, 3) for x in row] for row in each] for each in (self._hits, self._watched)
        ]
        return [
            reuse.epoch,
            reuse.clock - reuse.epoch,
            reuse.turnover_bytes,
            reuse.typical_bytes,
            *tables,
        ]

    def restore(self, state: Any) -> None:
        reuse = self._reuse
        epoch, begun, *sizes, hits, watched = state
        reuse.epoch = int(epoch) % (1 << 48)
        reuse.clock = reuse.epoch + min(amount(begun), EPOCHS_A_TURNOVER)
        reuse.turnover_bytes, reuse.typical_bytes = (max(amount(size), 1) for size in sizes)
        self._hits, self._watched = (
            [
                [amount(each[standing][band]) for band in range(BANDS)]
                for standing in range(STANDINGS)
            ]
            for each in (hits, watched)
        )
        self._publish()

    def _publish(self) -> None:
        hits = [sum(band) for band in zip(*self._hits, strict=True)]
        watched = [
            sum(time * weight for time, weight in zip(band, self._priors, strict=True))
            for band in zip(*self._watched, strict=True)
        ]
        expected = _expected_hits(watched, _PRIOR_BY_BAND)
        level = sum(hits[1:]) / expected if expected else 0
        by_age = self._rates(hits, watched, [level * each for each in _PRIOR_BY_BAND])
        densities, doubt = [], _PRIOR_HITS * FULL_WEIGHT
        for standing, weight in enumerate(self._priors):
            hits, watched = self._hits[standing], self._watched[standing]
            prior = [weight * rate for rate in by_age]
            # Only ever lowered: hits at one age must not raise hopes of all the ages after it.
            fit = min((sum(hits[1:]) + doubt) / (_expected_hits(watched, prior) + doubt), 1)
            densities.append(_densities(self._rates(hits, watched, [fit * rate for rate in prior])))
        self._reuse.publish(self._assumed, densities)

    def _rates(self, hits: list[float], watched: list[float], prior: list[float]) -> list[float]:
        """Requests an object a turnover, by band."""
        trust = _PRIOR_SHARE * FULL_WEIGHT
        return [
            min((count + rate * trust * width) / (time + trust * width), EPOCHS_A_TURNOVER)
            for count, time, rate, width in zip(hits, watched, prior, _WIDTHS, strict=True)
        ]


def amount(stored: Any) -> float:
    """A number from a checkpoint. Raises `ValueError` if it is negative, huge or NaN."""
    if not 0 <= (number := float(stored)) < 1e19:
        raise ValueError(f"{number} is no amount")
    return number


def _expected_hits(watched: list[float], rates: list[float]) -> float:
    """But for the first band: reads that follow at once say nothing of the later ones."""
    return sum(time * rate for time, rate in zip(watched[1:], rates[1:], strict=True))


def _aged(old: Table, counts: list[list[int]], unit: float) -> Table:
    return [
        [_DECAY * each + unit * count for each, count in zip(row, its_counts, strict=True)]
        for row, its_counts in zip(old, counts, strict=True)
    ]


def _densities(rates: list[float]) -> list[float]:
    """For each band, the most hits a turnover that keeping an object to some later age gives."""
    chances = [-math.expm1(-rate * width) for rate, width in zip(rates, _WIDTHS, strict=True)]
    stays = [
        chance / rate if chance else width
        for chance, rate, width in zip(chances, rates, _WIDTHS, strict=True)
    ]
    densities = []
    for first in range(BANDS):
        waiting, hits, time, best = 1.0, 0.0, 0.0, 0.0
        for chance, stay in zip(chances[first:], stays[first:], strict=True):
            hits += waiting * chance
            time += waiting * stay
            waiting *= 1 - chance
            best = max(best, hits / time)
        densities.append(best)
    return densities
