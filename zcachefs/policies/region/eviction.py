"""Which regions go: vOP, zLRU and zDrop, and the paper's baselines. Sees regions, does no I/O."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from zcachefs.gc.owner import freshness
from zcachefs.gc.watermarks import HIGH_SHARE
from zcachefs.policies.region.index import RegionIndex
from zcachefs.policies.region.scanning import Wanted
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.zmap import Region

_SPARSE_SHARE = 0.5
"""Below this share of live bytes the store is not full, and GC keeps what is live."""
_PINNED_SHARE = 0.75
"""A zone with more than this pinned is not worth rewriting."""
_MOST_RANKINGS = 40
_ZONES_IN_HAND = 4
"""Empty or being written, on a device too small for the watermarks' shares to cover that."""


def everything(space: int, key_hash: int, version: int) -> bool:
    return True


class Eviction:
    def __init__(self, storage: ZStorage, index: RegionIndex, options: Mapping[str, Any]) -> None:
        self._storage = storage
        self._index = index
        self._zone_aware: bool = options["eviction"] in ("zlru", "auto")
        self._zdrop: bool = options["zdrop"]
        self._vop_share: float = options["vop"]
        self._op_share: float = options["op"]
        self._protected: set[int] = set()
        self.by_recency: bool = options["eviction"] != "fifo"
        self.moves_regions = not self._zdrop or self._vop_share < 1
        self.sparse = False
        self._ranked_at_tick = self._rankings = 0

    def in_vop(self, region: Region) -> bool:
        return region.id not in self._protected

    def must_move(self, region: Region) -> bool:
        """Not once GC has gone on for long without room for one write: gaps eat what it gains."""
        stalled = self._rankings > min(_MOST_RANKINGS, self._storage.zones.data_zone_count)
        return not (stalled or (self._zdrop and self.in_vop(region)))

    def top_down_victims(self, regions: list[Region]) -> list[Region]:
        """What to evict so that the space set aside for GC stays unused."""
        zones = self._storage.zones
        least_in_hand = min(_ZONES_IN_HAND, zones.data_zone_count / 2)
        in_hand = max(zones.data_zone_count * HIGH_SHARE, least_in_hand)
        allowed = (zones.data_zone_count - in_hand) * zones.capacity * (1 - self._op_share)
        excess = sum(region.length for region in regions) - allowed
        if excess <= 0:
            return []
        victims = []
        for region in self._eviction_order(regions):
            usage = self._index.usages[region.id]
            if excess > 0 and not usage.pinned_bytes and not usage.buffers:
                victims.append(region)
                excess -= region.length
        return victims

    def costs(self, zones: list[list[Region]]) -> list[float]:
        regions = [region for zone in zones for region in zone if region.id in self._index.usages]
        if self.moves_regions:
            self._rankings = self._rankings + 1 if self._ranked_at_tick == self._storage.tick else 0
            self._ranked_at_tick = self._storage.tick
            self._eviction_order(regions)
        else:
            live_bytes = sum(self._index.usages[region.id].live_bytes for region in regions)
            self.sparse = live_bytes < _SPARSE_SHARE * sum(region.length for region in regions)
        return [self._cost(zone) for zone in zones]

    def to_rescue(self, region: Region) -> Wanted | None:
        """Which records to write again as their region is dropped, the pinned ones aside."""
        return everything if self.sparse else None

    def note_rescue(self, size_bytes: int) -> None:
        """So much is written again."""

    def begin_epoch(self, regions: list[Region]) -> None:
        """Called before the sweep that weighs every record for it."""

    def state(self) -> Any:
        """For a checkpoint, as JSON."""

    def restore(self, state: Any) -> None:
        pass

    def _cost(self, zone: list[Region]) -> float:
        cost = pinned_bytes = 0.0
        for region in zone:
            usage = self._index.usages.get(region.id)
            if usage is None:
                continue
            if usage.buffers:
                return math.inf
            pinned_bytes += usage.pinned_bytes
            if usage.live_bytes and self.must_move(region):
                cost += region.length
            else:
                weight = 1 if self.sparse else freshness(self._storage, usage.last_use)
                cost += usage.pinned_bytes + weight * (usage.live_bytes - usage.pinned_bytes)
        return math.inf if pinned_bytes > _PINNED_SHARE * self._storage.zones.capacity else cost

    def _eviction_order(self, regions: list[Region]) -> list[Region]:
        """Coldest first; also redraws the line between vOP and the rest.

        zLRU brings forward the vOP regions of zones that hold fewer regions outside vOP than the
        average zone does, since GC will want those zones next.
        """
        usages = self._index.usages
        order = sorted(
            (region for region in regions if region.id in usages),
            key=lambda region: (usages[region.id].live_bytes > 0, usages[region.id].last_use),
        )
        line = round(len(order) * self._vop_share)
        vop, rest = order[:line], order[line:]
        self._protected = {region.id for region in rest}
        if self._zone_aware and order:
            valid = Counter(region.zone for region in rest)
            average = len(rest) / len({region.zone for region in order})
            vop.sort(key=lambda region: valid[region.zone] >= average)
        return vop + rest
