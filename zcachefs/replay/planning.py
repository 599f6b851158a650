"""What a load costs under a policy, after section 6.2 of the FairyWREN paper.

Flash is bought once, and there must be enough of it both to hold the cache and to take its writes
for the whole lifetime. Cost and embodied carbon are counted in bytes of TLC, DRAM included.
"""

from dataclasses import dataclass
from typing import NamedTuple

from zcachefs.cache.sizing import advised_ram_bytes, projected_index_bytes
from zcachefs.replay.figures import Figures

SAMPLE_RAM_SHARE = {"filter": 1 / 7}
"""Of the device, in the sample replay; for the other policies a sixteenth."""

_DAY_SECONDS = 86400
_RATED_YEARS = 5
_HIT_RATIO_TOLERANCE = 0.05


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

    @property
    def dram_bytes(self) -> float:
        return self.ram_bytes + self.index_bytes

    @property
    def dram_bits_an_object(self) -> float:
        return 8 * self.dram_bytes / max(self.objects, 1)

    @property
    def cheapest(self) -> str:
        return min(self.purchases, key=lambda density: self.purchases[density].cost)


def plan(model: Model, sample: Figures) -> Plan:
    capacity = model.capacity_bytes
    amplification = sample.steady_write_amplification or sample.write_amplification
    ram_bytes = advised_ram_bytes(sample.policy, capacity)
    index_bytes = projected_index_bytes(sample.stats, capacity, ram_bytes)
    daily_bytes = model.write_bytes_a_second * amplification * _DAY_SECONDS
    purchases = {}
    for name, density in model.densities.items():
        lifetime_writes = model.rating * density.endurance * _RATED_YEARS
        flash_bytes = max(capacity, daily_bytes * model.years / lifetime_writes)
        flash, dram = flash_bytes * density.price, ram_bytes + index_bytes
        purchases[name] = Purchase(
            flash_bytes, flash + dram * model.dram_price, flash + dram * model.dram_carbon
        )
    objects = sample.objects * capacity / sample.size_bytes
    figures = sample.hit_ratio, amplification, ram_bytes, index_bytes, objects
    return Plan(sample.policy, *figures, daily_bytes / capacity, purchases)


def recommend(plans: list[Plan]) -> Plan:
    """The cheapest of those whose hit ratio is near the best."""
    best = max(each.hit_ratio for each in plans)
    eligible = (each for each in plans if each.hit_ratio >= best - _HIT_RATIO_TOLERANCE)
    return min(eligible, key=lambda each: each.purchases[each.cheapest].cost)
