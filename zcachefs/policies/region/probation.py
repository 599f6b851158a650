"""Which zones go under `eviction=s3fifo`, after S3-FIFO (Yang et al.). Does no I/O.

New objects are on probation, and their zones age many times faster than the main zones. An object
joins the main zones when it was hit and its zone is reclaimed, or when it is written again after a
hit or after a miss that the ghost history remembers. Only the first costs a write, so only that is
capped; and a zone that is mostly hits is promoted where it lies, for nothing.
"""

import math
from collections.abc import Mapping
from typing import Any

from zcachefs.gc.owner import freshness
from zcachefs.policies.region.eviction import Eviction
from zcachefs.policies.region.index import RegionIndex, Usage
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.zmap import Region

_MAIN_AGES_SLOWER = 30
_PROMOTED_HIT_SHARE = 0.3
_MOST_CREDIT_SHARE = 0.1


class Probation(Eviction):
    def __init__(self, storage: ZStorage, index: RegionIndex, options: Mapping[str, Any]) -> None:
        super().__init__(storage, index, options)
        self.by_recency = False
        self._reinsert_share: float = options["reinsert"]
        self._credit_bytes = 0.0
        self._credited_tick: int | None = None

    def costs(self, zones: list[list[Region]]) -> list[float]:
        costs = super().costs(zones)
        for _ in zones:
            at = min(range(len(costs)), key=costs.__getitem__)
            usages = [each for region in zones[at] if (each := self._index.usages.get(region.id))]
            hit_bytes = sum(usage.hit_bytes for usage in usages)
            if (
                costs[at] == math.inf
                or hit_bytes <= _PROMOTED_HIT_SHARE * self._storage.zones.capacity
            ):
                break
            for usage in usages:
                usage.promote(self._storage.tick)
            costs[at] = self._cost(zones[at])
        return costs

    def reinserts(self, usage: Usage) -> bool:
        tick, most_bytes = self._storage.tick, _MOST_CREDIT_SHARE * self._storage.capacity_bytes
        earned = (
            tick - (self._credited_tick or max(tick - most_bytes * 10, 0))
        ) * self._reinsert_share
        self._credit_bytes, self._credited_tick = min(self._credit_bytes + earned, most_bytes), tick
        if not 0 < usage.hit_bytes <= self._credit_bytes:
            return False
        self._credit_bytes -= usage.hit_bytes
        return True

    def _weight(self, usage: Usage) -> float:
        age = (self._storage.tick - usage.last_use) / (_MAIN_AGES_SLOWER if usage.main else 1)
        return freshness(self._storage, self._storage.tick - int(age))
