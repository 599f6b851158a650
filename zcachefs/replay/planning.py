"""What a load costs under a policy, after section 6.2 of the FairyWREN paper.

Flash is bought once, and there must be enough of it both to hold the cache and to take its writes
for the whole lifetime. Cost and embodied carbon are counted in bytes of TLC, DRAM included.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from zcachefs.replay.figures import Figures
from zcachefs.text.units import MIB

SAMPLE_RAM_SHARE = {"filter": 1 / 7}
"""Of the device, in the sample replay; for the other policies a sixteenth."""

_LEAST_RAM_BYTES = 256 * MIB
_RAM_SHARE = {"filter": 1 / 7, "setgroup": 1 / 256}
"""At full size. For `setgroup` this keeps a lookup to some 550 filters."""
_FIXED_BYTES_A_REGION = 400
"""Index memory that goes with the number of zones, which the sample has as many of."""
_DAY_SECONDS = 86400
_RATED_YEARS = 5


class Density(NamedTuple):
    endurance: float
    """Of TLC's."""
    price: float
    """A byte, of TLC's; its embodied carbon is taken to go the same way."""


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
    drive_writes_per_day: float
    purchases: dict[str, Purchase]

    @property
    def dram_bytes(self) -> float:
        return self.ram_bytes + self.index_bytes

    @property
    def cheapest(self) -> str:
        return min(self.purchases, key=lambda density: self.purchases[density].cost)


def plan(model: Model, sample: Figures) -> Plan:
    capacity, stats = model.capacity_bytes, sample.stats
    amplification = sample.steady_write_amplification or sample.write_amplification
    ram_bytes = max(
        int(capacity * _RAM_SHARE.get(sample.policy, 0)), min(_LEAST_RAM_BYTES, capacity // 16)
    )
    index_bytes = max(sample.index_bytes - _FIXED_BYTES_A_REGION * stats["regions"], 0.0)
    if groups := stats["details"].get("set_groups"):  # A bit an object for each doubling of them.
        index_bytes += (
            sample.objects * max(math.log2(2 * capacity / ram_bytes / groups), 0) * 1.09 / 8
        )
    index_bytes *= capacity / sample.size_bytes
    daily_bytes = model.write_bytes_a_second * amplification * _DAY_SECONDS
    purchases = {}
    for name, density in model.densities.items():
        lifetime_writes = model.rating * density.endurance * _RATED_YEARS
        flash_bytes = max(capacity, daily_bytes * model.years / lifetime_writes)
        flash, dram = flash_bytes * density.price, ram_bytes + index_bytes
        purchases[name] = Purchase(
            flash_bytes, flash + dram * model.dram_price, flash + dram * model.dram_carbon
        )
    figures = sample.hit_ratio, amplification, ram_bytes, index_bytes, daily_bytes / capacity
    return Plan(sample.policy, *figures, purchases)


def recommend(plans: list[Plan], tolerance: float = 0.05) -> Plan:
    """The cheapest of those whose hit ratio is near the best."""
    best = max(each.hit_ratio for each in plans)
    eligible = (each for each in plans if each.hit_ratio >= best - tolerance)
    return min(eligible, key=lambda each: each.purchases[each.cheapest].cost)
