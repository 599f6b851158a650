"""Which zones go under `eviction=adaptive`: those that promise the fewest hits. Does no I/O.

A zone is worth the sum of its records' hit densities, by size. So one whose objects are in use
stays where it lies, for nothing. Records that are worth well more than the zones at the margin are
rescued from a victim; that costs writes, so it draws on a credit, and its price rises as the
credit runs low. Whatever the forecast, what was written lately is not evicted.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from zcachefs.policies.region.eviction import Eviction, everything
from zcachefs.policies.region.forecast import amount
from zcachefs.policies.region.index import RegionIndex
from zcachefs.policies.region.reuse import EPOCHS_A_TURNOVER
from zcachefs.policies.region.scanning import Wanted
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.zmap import Region

_MARGINAL_SHARE = 0.1
"""The zone at the margin is worth more than this share of the zones."""
_MARKUPS = 1.2, 1.5
"""A rewrite's price over that zone's density, with full credit and with none."""
_LEAST_PRICE = 0.03
"""Hits a turnover. What promises fewer is never worth a write."""
_MOST_CREDIT_SHARE = 0.1
_COMPACTED_SHARE = 0.25
"""A young zone with less than this alive may go, if all of that is rescued."""
_MOST_RESCUED_SHARE = 0.5
"""Of a zone. A rescue must gain more room than it takes, or the zone stays or goes as it is."""


class _Rank(IntEnum):
    MOSTLY_DEAD = 0
    BY_WORTH = 1
    YOUNG = 2


@dataclass(slots=True)
class _Total:
    """A zone's regions together, in the terms of `Usage`."""

    whole: float = 0
    with_rescue: float = 0
    rescue_bytes: float = 0
    live_bytes: int = 0
    pinned_bytes: int = 0
    written_at: float = 0
    fair_epochs: float = 0


class Adaptive(Eviction):
    def __init__(self, storage: ZStorage, index: RegionIndex, options: Mapping[str, Any]) -> None:
        super().__init__(storage, index, options)
        self._reuse = index.reuse
        self._reinsert_share: float = options["reinsert"]
        self._credit_bytes = 0.0
        self._credited_bytes = 0
        self._rescues: dict[int, Wanted] = {}
        """By zone, as of the last ranking."""

    def costs(self, zones: list[list[Region]]) -> list[float]:
        """The costs that LRU would give, dealt out in our order.

        Densities mean nothing to another store, so it is recency that shares the device out.
        """
        costs = super().costs(zones)
        if self.sparse:
            return costs
        self._earn()
        ranks = {at: rank for at, rank in enumerate(self._rank(zones)) if costs[at] < math.inf}
        ours, lru = sorted(ranks, key=ranks.__getitem__), sorted(costs)
        for place, at in enumerate(ours):
            costs[at] = lru[place] + place * 1e-6  # Which keeps the order of equals.
        return costs

    def to_rescue(self, region: Region) -> Wanted | None:
        wanted = everything if self.sparse else self._rescues.get(region.zone)
        *_, rescue_bytes = self._index.usages[region.id].worth
        return wanted if wanted is everything or 1 <= rescue_bytes <= self._credit_bytes else None

    def note_rescue(self, size_bytes: int) -> None:
        if not self.sparse:  # Open files are rescued whatever the credit, so its debt is limited.
            self._credit_bytes = max(self._credit_bytes - size_bytes, -self._most_credit_bytes)

    def begin_epoch(self, regions: list[Region]) -> None:
        self._earn()
        by_zone: defaultdict[int, float] = defaultdict(float)
        for region in regions:
            if usage := self._index.usages.get(region.id):
                by_zone[region.zone] += usage.worth[0]
        worths = sorted(by_zone.values()) or [0]
        margin = worths[int(len(worths) * _MARGINAL_SHARE)] / self._storage.zones.capacity
        spent = min(1 - self._credit_bytes / self._most_credit_bytes, 1)
        least, most = _MARKUPS
        self._reuse.price = max(margin * least * (most / least) ** spent, _LEAST_PRICE)

    def state(self) -> Any:
        self._earn()
        return [self._reuse.price, max(self._credit_bytes, 0)]

    def restore(self, state: Any) -> None:
        self._reuse.price, self._credit_bytes = map(amount, state)

    @property
    def _most_credit_bytes(self) -> float:
        return _MOST_CREDIT_SHARE * self._reuse.turnover_bytes

    def _earn(self) -> None:
        written_bytes = self._reuse.written_bytes
        earned = (written_bytes - self._credited_bytes) * self._reinsert_share
        self._credit_bytes = min(self._credit_bytes + earned, self._most_credit_bytes)
        self._credited_bytes = written_bytes

    def _rank(self, zones: list[list[Region]]) -> list[tuple[_Rank, float, int]]:
        """Also settles what would be rescued from each."""
        reuse, capacity = self._reuse, self._storage.zones.capacity
        self._rescues.clear()
        totals = [self._total(zone) for zone in zones]
        ranks, newer_bytes = dict[int, tuple[_Rank, float]](), 0
        for at in sorted(range(len(zones)), key=lambda at: -totals[at].written_at):
            total, zone = totals[at], zones[at][0].zone
            if gains_room := total.rescue_bytes <= _MOST_RESCUED_SHARE * capacity:
                self._rescues[zone] = self._index.is_worth_rescue
            # What was written since and has died takes no room, so it takes none of the fair time.
            newer_epochs = newer_bytes * EPOCHS_A_TURNOVER / reuse.turnover_bytes
            age = min(reuse.clock - total.written_at, newer_epochs)
            newer_bytes += total.live_bytes
            if total.live_bytes and age >= total.fair_epochs:
                affordable = gains_room and total.rescue_bytes <= self._credit_bytes
                cost = total.with_rescue if affordable else total.whole
                ranks[at] = _Rank.BY_WORTH, cost + total.pinned_bytes * reuse.price
            elif total.live_bytes <= min(_COMPACTED_SHARE * capacity, max(self._credit_bytes, 0)):
                ranks[at] = _Rank.MOSTLY_DEAD, total.live_bytes
                self._rescues[zone] = everything
            else:
                ranks[at] = _Rank.YOUNG, total.fair_epochs - age
        return [(*ranks[at], zone[0].id) for at, zone in enumerate(zones)]

    def _total(self, zone: list[Region]) -> _Total:
        total = _Total()
        for region in zone:
            if (usage := self._index.usages.get(region.id)) and usage.live_bytes:
                whole, with_rescue, rescue_bytes = usage.worth
                total.whole += whole
                total.with_rescue += with_rescue
                total.rescue_bytes += rescue_bytes
                total.live_bytes += usage.live_bytes
                total.pinned_bytes += usage.pinned_bytes
                if usage.written_at >= total.written_at:
                    total.written_at, total.fair_epochs = usage.written_at, usage.fair_epochs
        return total
