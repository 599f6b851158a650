"""A fitted model: what it makes of an object, where it draws the line, and if it is any good.

A full device evicts a byte for each that it takes. So an object *earns* its hits, less the *price*
of its bytes: the hits that as many evicted bytes would have had.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from operator import mul
from typing import NamedTuple, Self

from zcachefs.policies.filter.features import Evidence

_TOLERANCE = 0.05
"""By how much it may write more than the rule on unseen samples."""
_LEAST_DEVIATIONS = 2
"""Of its gain, or that may be luck."""


class Labelled(NamedTuple):
    evidence: Evidence
    hits: int
    """That it would have had on flash; 0 if they were too few to count."""

    def earnings(self, price: float) -> float:
        return self.hits - price * self.evidence.size_bytes


class Model(NamedTuple):
    weights: list[float]
    """Then the intercept."""
    least_worth: float = 0

    @classmethod
    def drawn(cls, weights: list[float], samples: Sequence[Labelled], price: float) -> Self:
        """With the line that earns most, of those that write no more than the rule."""
        worth, left_bytes = cls(weights).worth, _bytes_by_rule(samples)
        ranked = sorted(((worth(each.evidence), each) for each in samples), reverse=True)
        earned, best = 0.0, (0.0, ranked[0][0])
        for (its_worth, sample), (next_worth, _) in pairwise(ranked):
            earned += sample.earnings(price)
            left_bytes -= sample.evidence.size_bytes
            if its_worth > next_worth and left_bytes >= 0:
                best = max(best, (earned, (its_worth + next_worth) / 2))
        return cls(weights, best[1])

    def worth(self, evidence: Evidence) -> float:
        """The log of its chance of reuse for each byte."""
        odds = sum(map(mul, self.weights, evidence.vector())) + self.weights[-1]
        return -math.log1p(math.exp(min(-odds, 700))) - math.log(evidence.size_bytes)

    def admits(self, evidence: Evidence) -> bool:
        return self.worth(evidence) > self.least_worth

    def beats_rule(self, unseen: Sequence[Labelled], price: float) -> bool:
        signs = [(self.admits(each.evidence) - each.evidence.passes_rule, each) for each in unseen]
        gains = [sign * each.earnings(price) for sign, each in signs]
        more_bytes = sum(sign * each.evidence.size_bytes for sign, each in signs)
        is_frugal = more_bytes <= _TOLERANCE * _bytes_by_rule(unseen)
        return is_frugal and sum(gains) > _LEAST_DEVIATIONS * math.hypot(*gains)


def _bytes_by_rule(samples: Sequence[Labelled]) -> int:
    return sum(each.evidence.size_bytes for each in samples if each.evidence.passes_rule)
