"""What a load costs under a policy, after section 6.2 of the FairyWREN paper.

Flash is bought once, and there must be enough of it both to hold the cache and to take its writes
for the whole lifetime. Cost and embodied carbon are counted in bytes of TLC, DRAM included.
"""

from dataclasses import dataclass
from typing import NamedTuple

from zcachefs.cache import sizing
from zcachefs.errors import UsageError
from zcachefs.replay.figures import Figures
from zcachefs.replay.trial import Trial

_DAY_SECONDS = 86400
_RATED_YEARS = 5
_HIT_RATIO_TOLERANCE = 0.05
_LEAST_SAVING = 0.05
"""A short replay cannot tell costs apart more finely than this."""
_LEAST_SMALL_SHARE = 0.01
_PLAINEST_POLICY = "region"


class Density(NamedTuple):
    endurance: float
    """As a share of TLC's."""
    price: float
    """Of a byte, as a share of TLC's; its embodied carbon is taken to go the same way."""


# FairyWREN, table 5.
DENSITIES = {"TLC": Density(1, 1), "QLC": Density(0.32, 0.75), "PLC": Density(0.16, 0.6)}


@dataclass(frozen=True)
class Model:
    capacity_bytes: int
    write_bytes_a_second: float
    years: float
    rating: float
    """Drive writes per day that TLC takes for five years."""
    dram_price: float
    dram_carbon: float
    densities: dict[str, Density]


class Purchase(NamedTuple):
    flash_bytes: float
    cost: float
    carbon: float


@dataclass(frozen=True)
class Plan:
    policy: str
    hit_ratio: float
    write_amplification: float
    ram_bytes: int
    index_bytes: float
    objects: float
    drive_writes_per_day: float
    purchases: dict[str, Purchase]
    is_possible: bool
    """Whether a cache of this policy can have the capacity."""

    @property
    def dram_bytes(self) -> float:
        return self.ram_bytes + self.index_bytes

    @property
    def dram_bits_an_object(self) -> float:
        return 8 * self.dram_bytes / max(self.objects, 1)

    @property
    def cheapest(self) -> str:
        return min(self.purchases, key=lambda density: self.purchases[density].cost)

    @property
    def cost(self) -> float:
        return self.purchases[self.cheapest].cost


def plan(model: Model, trial: Trial, sample: Figures) -> Plan:
    """Scale up what a replay of the trial measured."""
    capacity = model.capacity_bytes
    amplification = sample.steady_write_amplification or sample.write_amplification
    ram_bytes = sizing.advised_ram_bytes(sample.policy, capacity, sizing.small_share(trial.sizes))
    contents = trial.scale_up(sample, capacity)
    index_bytes = sizing.projected_index_bytes(sample.stats, contents, capacity, ram_bytes)
    daily_bytes = model.write_bytes_a_second * amplification * _DAY_SECONDS
    purchases = {}
    for name, density in model.densities.items():
        lifetime_writes = model.rating * density.endurance * _RATED_YEARS
        flash_bytes = max(capacity, daily_bytes * model.years / lifetime_writes)
        flash, dram = flash_bytes * density.price, ram_bytes + index_bytes
        purchases[name] = Purchase(
            flash_bytes, flash + dram * model.dram_price, flash + dram * model.dram_carbon
        )
    objects = contents.small_objects + contents.large_objects
    figures = sample.hit_ratio, amplification, ram_bytes, index_bytes, objects
    is_possible = sizing.can_have_size(sample.policy, capacity)
    return Plan(sample.policy, *figures, daily_bytes / capacity, purchases, is_possible)


def recommend(plans: list[Plan], small_share: float) -> tuple[Plan, str]:
    """Choose the cheapest plan whose hit ratio is near the best, and give the reason.

    The other policies are `region` with a store for small objects added, and each has its
    drawbacks. So one is chosen only for a load that has such objects, and for a clear saving.
    """
    plainest = next((each for each in plans if each.policy == _PLAINEST_POLICY), None)
    if plainest and small_share < _LEAST_SMALL_SHARE:
        return plainest, "every policy keeps objects of this size in the region store"
    possible = [each for each in plans if each.is_possible]
    if not possible:
        raise UsageError(f"no cache of policy {plans[0].policy} can be so large; try another")
    best = max(each.hit_ratio for each in possible)
    eligible = [each for each in possible if each.hit_ratio >= best - _HIT_RATIO_TOLERANCE]
    cheapest = min(eligible, key=lambda each: each.cost)
    if plainest and plainest in eligible and cheapest.cost > plainest.cost * (1 - _LEAST_SAVING):
        return plainest, f"no other policy saves {_LEAST_SAVING:.0%} at about the same hit ratio"
    return cheapest, "it is the cheapest within five points of the best hit ratio"
