"""Gives a stopped cache more zones or fewer. Their size stays.

Until both superblocks are rewritten, all data and the log keep to the zones that the old size and
the new have in common. So whichever superblock a crash leaves, the cache is whole under it.
"""

import logging
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from zcachefs.cache.engine import Engine
from zcachefs.cache.opening import open_device, policy_of
from zcachefs.cache.settings import RunOptions
from zcachefs.cache.stats import statistics
from zcachefs.errors import InUseError, NoSpaceError, UsageError
from zcachefs.text.units import MIB, format_size
from zcachefs.zstorage import attach
from zcachefs.zstorage.device import Device, Geometry
from zcachefs.zstorage.geometry import resized
from zcachefs.zstorage.superblock import Superblock
from zcachefs.zstorage.zones import Group

log = logging.getLogger("zcachefs")

Progress = Callable[[int, int], None]
"""Told how many zones have been emptied, and about how many will be."""

_MANY_ZONES, _SMALL_ZONE_BYTES = 4096, 64 * MIB
_DENSE_SHARE = 0.92
"""Of a zone. Writing it again would gain little more than the gaps that it leaves."""


@dataclass(frozen=True)
class Resized:
    before: Geometry
    after: Geometry
    kept_objects: int
    evicted_objects: int


def resize_cache(path: str, size_bytes: int, progress: Progress) -> Resized:
    device, superblock = attach.attach(path)
    with closing(device):
        done = resize_device(device, superblock, size_bytes, RunOptions(background=False), progress)
    with suppress(InUseError):  # An image that stays too long wastes only space.
        attach.cut_tail(path)
    return done


def resize_device(
    device: Device, superblock: Superblock, size_bytes: int, run: RunOptions, progress: Progress
) -> Resized:
    policy, before = policy_of(device.path, superblock), superblock.geometry
    if not policy.resizes:
        raise UsageError(
            f"{device.path} has the policy {policy.name}, which cannot be resized; to start "
            "afresh at another size, use `zcachefs format --force`"
        )
    after = resized(before, size_bytes)
    policy.check(after, superblock.options)
    device.make_way_for(after)
    if before.zone_count < after.zone_count > _MANY_ZONES and before.zone_size < _SMALL_ZONE_BYTES:
        log.warning(
            "%s keeps its zones of %s, and %d of those are slow; one formatted at this size is not",
            *(device.path, format_size(before.zone_size), after.zone_count),
        )
    with closing(open_device(device, superblock, run)) as cache:
        engine, objects = cache.engine, statistics(cache)["objects"]
        if after.zone_count < before.zone_count:
            engine.scheduler.perform(_Shrinking(engine, after.zone_count, progress).run)
        engine.scheduler.checkpoint()
        # The stop's own checkpoint writes it to both anchors.
        engine.journal.superblock = replace(engine.journal.superblock, geometry=after)
        kept = statistics(cache)["objects"]
    return Resized(before, after, kept, max(objects - kept, 0))


class _Shrinking:
    def __init__(self, engine: Engine, zone_count: int, progress: Progress) -> None:
        self._engine = engine
        self._storage = engine.storage
        self._zones = engine.storage.zones
        self._zone_count = zone_count
        self._progress = progress
        self._steps_done = 0

    def run(self) -> None:
        self._zones.size_for(self._zone_count)
        self._engine.scheduler.fit()
        self._engine.collector.free_dead_zones()
        self._write_out()
        if self._excess_zones() > 0:
            self._stop_writing()
            self._thin_out()
        self._zones.retire_from(self._zone_count)
        for zone in sorted(self._used(), reverse=True):
            if zone >= self._zone_count:
                self._engine.collector.relocate(zone)
                self._note_step()

    def _thin_out(self) -> None:
        """Until what is left fits. What is dead goes first."""
        for attempt in range(4 * len(self._zones.groups)):
            if (excess := self._excess_zones()) <= 0:
                self._write_out()
                if (excess := self._excess_zones()) <= 0:
                    return
            self._zones.prefer_low()
            sparse = self._sparse_zones() if attempt < 2 * len(self._zones.groups) else []
            if sum(1 - share / _DENSE_SHARE for share, _ in sparse) >= excess:
                self._engine.collector.empty(min(sparse)[1], self._engine.large.compact)
            else:
                self._engine.large.evict_top_down()
                if not self._engine.collector.collect():
                    self._stop_writing()
            self._note_step()
        size = format_size(self._zone_count * self._storage.device.geometry.zone_size)
        raise NoSpaceError(f"the index and directories leave no room in {size}; try a larger size")

    def _excess_zones(self) -> int:
        """The log's own zones count too, since its successor is written before they are free."""
        zones = self._zones
        log_zones = len(zones.of(Group.METADATA)) - len(zones.anchors)
        in_hand = self._engine.scheduler.whole_watermarks().low + log_zones
        return len(self._used()) + in_hand - zones.whole_zone_count

    def _sparse_zones(self) -> list[tuple[float, int]]:
        """Those of the region store, each after its valid share."""
        found, large = [], self._engine.large
        for zone in self._zones.of(Group.READ):
            regions = self._storage.zmap.in_zone(zone)
            if regions and self._engine.stores[regions[0].owner] is large:
                with self._engine.lock:
                    valid_bytes = sum(large.occupancy(region)[0] for region in regions)
                found.append((valid_bytes / self._zones.capacity, zone))
        return [each for each in found if each[0] < _DENSE_SHARE]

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

    def _note_step(self) -> None:
        outside = sum(zone >= self._zone_count for zone in self._used())
        self._steps_done += 1
        self._progress(self._steps_done, self._steps_done + max(self._excess_zones(), 0) + outside)
