"""Gets a cache out of the zones that it is to lose.

While writing the live records closer together could free enough zones, that is done. Otherwise the
collector evicts one as usual. What then lies beyond the new end is moved as it is.
"""

import math
from collections.abc import Callable

from zcachefs.cache.engine import Engine
from zcachefs.errors import NoSpaceError, UsageError
from zcachefs.policies.small.compaction import Compaction
from zcachefs.policies.small.store import BufferedStore
from zcachefs.text.units import format_size
from zcachefs.zstorage.zmap import Region
from zcachefs.zstorage.zones import Group

Progress = Callable[[int, int], None]
"""Told how many zones have been emptied, and about how many will be."""

_DENSE_SHARE = 0.92
"""Of a zone. Writing it again would gain little more than the gaps that it leaves."""
_SAMPLED_PAGES, _LEAST_PAGES_A_REGION = 2048, 4


def shrink(engine: Engine, zone_count: int, progress: Progress) -> None:
    """Afterwards a checkpoint, and the log that it starts, name no zone from that one on."""
    shrinking = _Shrinking(engine, zone_count, progress)
    engine.scheduler.perform(shrinking.thin_out)
    engine.scheduler.checkpoint()  # The old log may take more zones than are left for one.
    engine.scheduler.perform(shrinking.move_in)


class _Shrinking:
    def __init__(self, engine: Engine, zone_count: int, progress: Progress) -> None:
        self._engine = engine
        self._storage = engine.storage
        self._zones = engine.storage.zones
        self._zone_count = zone_count
        self._progress = progress
        self._steps_done = 0
        small, spaces = engine.stores[-1], {each.space for each in engine.tree.by_id.values()}
        self._small = Compaction(small, spaces) if isinstance(small, BufferedStore) else None
        self._small_bytes: dict[int, float] = {}
        """About what is live in each region that the small store had at the start."""

    def thin_out(self) -> None:
        self._zones.size_for(self._zone_count)
        self._refuse_if_hopeless()
        self._engine.scheduler.fit()
        self._engine.collector.free_dead_zones()
        if self._fits():
            return
        self._stop_writing()
        self._sample()
        most_steps = 4 * len(self._zones.groups)
        for step in range(most_steps):
            if self._excess_zones() <= 0 and self._fits():
                return
            self._zones.prefer_low()
            if step > most_steps // 2 or not self._compact_one():
                self._evict_one()
            self._end_step()
        raise NoSpaceError(f"the index leaves no room in {self._size}; try a larger size")

    def move_in(self) -> None:
        self._zones.retire_from(self._zone_count)
        for zone in self._used():
            if zone >= self._zone_count:
                self._engine.collector.relocate(zone)
                self._end_step()

    @property
    def _size(self) -> str:
        return format_size(self._zone_count * self._storage.device.geometry.zone_size)

    def _refuse_if_hopeless(self) -> None:
        """Before anything is evicted: no eviction makes the directories fewer."""
        tree_zones = int(self._engine.tree.snapshot_bytes / _DENSE_SHARE // self._zones.capacity)
        if 2 * tree_zones + 2 >= self._zones.whole_zone_count:
            raise UsageError(
                f"the {len(self._engine.tree.by_id):,} directories of {self._storage.device.path} "
                f"leave no room in {self._size}; remove some, or try a larger size"
            )

    def _fits(self) -> bool:
        self._write_out()
        return self._excess_zones() <= 0

    def _excess_zones(self) -> int:
        """A checkpoint is written while the one before it is still there."""
        watermarks = self._engine.scheduler.whole_watermarks()
        in_hand = max(watermarks.low, 2 * watermarks.deferrable + 1)
        return len(self._used()) + in_hand - self._zones.whole_zone_count

    def _sample(self) -> None:
        if self._small:
            regions = [each for each in self._storage.zmap.regions() if each.owner]
            pages = max(_SAMPLED_PAGES // max(len(regions), 1), _LEAST_PAGES_A_REGION)
            for region in regions:
                self._small_bytes[region.id] = region.length * self._small.live_share(region, pages)

    def _compact_one(self) -> bool:
        """False unless that leads to a fit. The small store's zones can go only in its order."""
        engine = self._engine
        watermarks = engine.scheduler.whole_watermarks()
        if len(self._zones.empty) < max(watermarks.low - watermarks.deferrable - 1, 1):
            return False
        contents = {zone: self._storage.zmap.in_zone(zone) for zone in self._zones.of(Group.READ)}
        gains = {zone: self._gain(regions) for zone, regions in contents.items() if regions}
        surplus_zones = self._small.surplus_bytes() / self._zones.capacity if self._small else 0
        if sum(gains.values()) + 2 * math.ceil(surplus_zones) < self._excess_zones():
            return False
        if large := [zone for zone, gain in gains.items() if gain and not contents[zone][0].owner]:
            engine.collector.empty(max(large, key=gains.__getitem__), engine.large.compact)
            return True
        small = [zone for zone in gains if contents[zone][0].owner]
        costs = engine.stores[-1].appraise([contents[zone] for zone in small])
        for zone, cost in zip(small, costs, strict=True):
            if self._small and cost < math.inf and contents[zone][0].id in self._small_bytes:
                engine.collector.empty(zone, self._small.compact)
                return True
        return False

    def _gain(self, regions: list[Region]) -> float:
        """The share of their zone that compacting it would free."""
        if regions[0].owner:
            live_bytes = sum(self._small_bytes.get(each.id, math.inf) for each in regions)
        else:
            with self._engine.lock:
                live_bytes = sum(self._engine.large.occupancy(each)[0] for each in regions)
        return max(1 - live_bytes / self._zones.capacity / _DENSE_SHARE, 0)

    def _evict_one(self) -> None:
        self._engine.large.evict_top_down()
        if not self._engine.collector.collect():
            self._stop_writing()

    def _write_out(self) -> None:
        for store in self._engine.stores:
            store.flush(stop=True)

    def _stop_writing(self) -> None:
        """So that zones which are partly written can be reclaimed too."""
        self._write_out()
        for zone in self._zones.of(Group.WRITE):
            self._storage.stop_writing(zone)

    def _used(self) -> list[int]:
        return self._zones.of(Group.READ) + self._zones.of(Group.WRITE)

    def _end_step(self) -> None:
        self._engine.scheduler.shorten_journal()
        outside = sum(zone >= self._zone_count for zone in self._used())
        self._steps_done += 1
        self._progress(self._steps_done, self._steps_done + max(self._excess_zones(), 0) + outside)
