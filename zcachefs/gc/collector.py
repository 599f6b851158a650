"""The collector: picks victims and reclaims them."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping

from zcachefs.concurrency.locks import Lock
from zcachefs.errors import NoSpaceError
from zcachefs.gc.owner import Evicting, Owner, Verdict
from zcachefs.gc.pace import ZONES_IN_HAND, Pace
from zcachefs.gc.watermarks import Watermarks
from zcachefs.zstorage.storage import GC_LANE, ZStorage
from zcachefs.zstorage.zmap import Region
from zcachefs.zstorage.zones import Group

_ZONES_PER_VICTIM = 512
"""Ranking visits every zone, so on a large device one ranking yields several victims."""
_BATCH_SECONDS = 0.05


class Collector:
    """For the thread that is in charge."""

    def __init__(
        self, storage: ZStorage, owners: Mapping[int, Owner], lock: Lock, pace: Pace
    ) -> None:
        self._storage = storage
        self._zones = storage.zones
        self._owners = owners
        self._lock = lock
        self._pace = pace

    def refill(self, watermarks: Watermarks, between: Callable[[], None]) -> None:
        """Bring the vacant zones up to the low watermark, or raise `NoSpaceError`."""
        met = self._collect_while(lambda: self._pace.must_refill(watermarks), between)
        # On a full disk, the next write shows whether there is room after all.
        if not met and (self._zones.space.limit_bytes is None or not self._zones.empty):
            raise self._all_pinned()

    def make_empty(self, zone_count: int) -> None:
        """Collect until so many zones are empty, for a checkpoint, or raise `NoSpaceError`."""
        if not self._collect_while(lambda: len(self._zones.empty) < zone_count, lambda: None):
            raise self._all_pinned()

    def step(self, watermarks: Watermarks) -> bool:
        """Carry a collection that has started on towards the high watermark. False when idle."""
        before, wanted = self._zones.vacant, self._pace.next_batch_zones(watermarks)
        # Moving a zone to gain nothing can wait until it must.
        goes_on = wanted > 0 and self.collect(wanted) and self._zones.vacant > before
        self._pace.end_batch(goes_on=goes_on)
        return goes_on

    def collect(self, wanted_zones: int = 1) -> bool:
        """Reclaim the cheapest zones, for the price of one flush. False if none can be."""
        emptied: list[int] = []
        until = time.monotonic() + _BATCH_SECONDS
        while not emptied or (len(emptied) < wanted_zones and time.monotonic() < until):
            costs, contents = self._appraise()
            on_offer = (zone for zone in costs if costs[zone] < math.inf and zone not in emptied)
            victims = sorted(on_offer, key=costs.__getitem__)[: 1 + len(costs) // _ZONES_PER_VICTIM]
            for zone in victims:
                if emptied and len(self._zones.empty) < ZONES_IN_HAND:
                    break
                for region in contents[zone]:
                    self._reclaim(region, self._owners[region.owner].reclaim)
                emptied.append(zone)
            if not victims or emptied[-1] != victims[-1]:
                break
        self._storage.release(emptied)
        return bool(emptied)

    def empty(self, zone: int, decide: Callable[[Region], Verdict]) -> None:
        """Reclaim that zone, with `decide` in place of its owner's `reclaim`."""
        self._storage.stop_writing(zone)
        for region in self._storage.zmap.in_zone(zone):
            self._reclaim(region, decide)
        self._storage.release([zone])

    def relocate(self, zone: int) -> None:
        """To a zone of their own, so that its regions still leave together."""
        self.empty(zone, lambda region: Verdict.MOVE)
        for stream in self._storage.streams.values():
            if stream.lane == GC_LANE and stream.zone is not None:
                self._storage.stop_writing(stream.zone)

    def free_dead_zones(self) -> None:
        while dead := [zone for zone, cost in self._appraise()[0].items() if 0 <= cost < 1]:
            if sum(map(self._evict, dead)) < len(dead):
                break

    def give_back(self, watermarks: Watermarks) -> None:
        """There is no room to write, so nothing is rescued, and any zone may have to go."""
        zones, zmap = self._zones, self._storage.zmap
        zones.free_empty_zones()
        self.free_dead_zones()
        tried = set[int]()
        while zones.vacant < watermarks.low:
            costs = self._appraise()[0] | dict.fromkeys(zones.of(Group.WRITE), math.inf)
            ranks = [
                (cost, min((region.id for region in zmap.in_zone(zone)), default=0), zone)
                for zone, cost in costs.items()
                if zone not in tried and zones.space.held_in(zone)
            ]
            if not ranks:
                zones.keep_spare(0)  # A store that is shrinking needs room first.
                break
            tried.add(zone := min(ranks)[2])
            self._evict(zone)

    def _collect_while(self, is_short: Callable[[], bool], between: Callable[[], None]) -> bool:
        """False if it had to give up."""
        attempts = 2 * self._zones.whole_zone_count
        while is_short():
            attempts -= 1
            if not attempts or not self.collect():
                return False
            between()
        return True

    def _all_pinned(self) -> NoSpaceError:
        path = self._storage.device.path
        return NoSpaceError(f"{path} is full of open files; close some and try again")

    def _appraise(self) -> tuple[dict[int, float], dict[int, list[Region]]]:
        """The cost of each read zone, and its regions."""
        contents = {zone: self._storage.zmap.in_zone(zone) for zone in self._zones.of(Group.READ)}
        costs = dict.fromkeys(contents, 0.0)
        by_owner: defaultdict[int, list[int]] = defaultdict(list)
        for zone, regions in contents.items():
            if regions:
                by_owner[regions[0].owner].append(zone)
        for owner, zones in by_owner.items():
            appraisals = self._owners[owner].appraise([contents[zone] for zone in zones])
            costs.update(zip(zones, appraisals, strict=True))
        return costs, contents

    def _reclaim(self, region: Region, decide: Callable[[Region], Verdict]) -> None:
        """Handles the four races of Z-CacheLib's section 6.

        An owner evicts under the lock, so taking it waits out an eviction in progress (1). The
        region may then be gone (2) or lie elsewhere (3), and is skipped; only otherwise (4) is it
        ours to reclaim. The same is checked again after the owner's answer, which takes time.
        """
        storage = self._storage
        with self._lock:
            if storage.zmap.get(region.id) is not region:
                return
        verdict = decide(region)
        if storage.zmap.get(region.id) is region and (
            verdict is Verdict.DROP or not storage.move(region)
        ):
            self._drop(region)
        storage.journal.commit_if_due()
        storage.turn.offer()

    def _evict(self, zone: int) -> bool:
        """With no rescue. False if its owner said no."""
        self._storage.stop_writing(zone)
        for region in self._storage.zmap.in_zone(zone):
            owner = self._owners[region.owner]
            if not isinstance(owner, Evicting):
                self._drop(region)
            elif not owner.evict(region):
                return False
        self._storage.release([zone])
        return True

    def _drop(self, region: Region) -> None:
        with self._lock:
            self._storage.drop(region.id)
            self._owners[region.owner].forget(region)
