"""The collector: picks victims and reclaims them."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping

from zcachefs.errors import NoSpaceError
from zcachefs.gc.owner import Owner, Verdict
from zcachefs.gc.watermarks import Watermarks
from zcachefs.locks import Bell, Lock
from zcachefs.units import MIB
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.zmap import Region
from zcachefs.zstorage.zones import Group

_ZONES_PER_VICTIM = 512
"""Ranking visits every zone, so on a large device one ranking yields several victims."""
_ZONES_IN_HAND = 3
_LEAD_ZONES = 2
_LEAST_LED_ZONE_BYTES = 8 * MIB
"""Smaller zones are reclaimed too soon for anyone to notice the wait."""
_BATCH_SECONDS = 0.05


class Collector:
    """`can_spare_a_zone` needs the turn; for all else the caller is in charge."""

    def __init__(self, storage: ZStorage, owners: Mapping[int, Owner], lock: Lock) -> None:
        self._storage = storage
        self._zones = storage.zones
        self._owners = owners
        self._lock = lock
        self._collecting = False
        self._floor = 0
        self.leads = False
        """It has a thread of its own, so it starts a little before writers would have to wait."""
        self.is_behind = Bell()
        """Rung while it has lost that lead. Writers then slow down, rather than run into a wall."""
        self.lag_zones = 0
        """By how much, and one more."""

    def must_refill(self, watermarks: Watermarks) -> bool:
        """Where it leads, a low watermark that leaps is caught up with a zone at a time."""
        vacant, lead = self._zones.vacant, self._lead_zones
        least = watermarks.low - (watermarks.deferrable if lead else 0)
        self._floor = min(max(self._floor, vacant - lead, least), watermarks.low)
        self._collecting |= vacant < watermarks.low + lead
        if lead and vacant <= self._floor:
            self.lag_zones = min(self._floor - vacant, lead) + 1
            self.is_behind.ring()
        return vacant < self._floor or self._is_any_over_share()

    def can_spare_a_zone(self, watermarks: Watermarks) -> bool:
        """For a writer while it collects. Where it leads, it lets them fall as far behind."""
        if not self.must_refill(watermarks):
            return True
        vacant, least = self._zones.vacant, max(self._floor - self._lead_zones, _ZONES_IN_HAND)
        is_checkpointing = self._storage.journal.successor is not None
        return vacant >= least + is_checkpointing and not self._is_any_over_share()

    def is_catching_up(self, watermarks: Watermarks) -> bool:
        """With a low watermark that has leapt."""
        return self._collecting and self._zones.vacant < watermarks.low and self._lead_zones > 0

    def refill(self, watermarks: Watermarks, between: Callable[[], None]) -> None:
        """Bring the vacant zones up to the low watermark, or raise `NoSpaceError`."""
        attempts = 2 * self._zones.whole_zone_count
        while self.must_refill(watermarks):
            attempts -= 1
            if attempts and self.collect():
                between()
            elif self._zones.space.limit_bytes is not None and self._zones.empty:
                return  # The next write shows whether there is room after all.
            else:
                raise self._all_pinned()

    def make_empty(self, zone_count: int) -> None:
        """So many, for a checkpoint, or raise `NoSpaceError`."""
        attempts = 2 * self._zones.whole_zone_count
        while len(self._zones.empty) < zone_count:
            attempts -= 1
            if not attempts or not self.collect():
                raise self._all_pinned()

    def step(self, watermarks: Watermarks) -> bool:
        """Carry a collection that has started on towards the high watermark. False when idle."""
        zones, lead = self._zones, self._lead_zones
        before = zones.vacant
        wanted = max(watermarks.high, watermarks.low + lead)
        if self._collecting and before < wanted and self.collect(min(wanted - before, lead + 1)):
            # Moving a zone to gain nothing can wait until it must.
            self._collecting = zones.vacant > before
        else:
            self._collecting = False
        if not self._collecting or zones.vacant > self._floor:
            self.is_behind.wait(0)  # Until the next look.
        return self._collecting

    def collect(self, wanted_zones: int = 1) -> bool:
        """Reclaim the cheapest zones, for the price of one flush. False if none can be."""
        emptied: list[int] = []
        until = time.monotonic() + _BATCH_SECONDS
        while not emptied or (len(emptied) < wanted_zones and time.monotonic() < until):
            costs, contents = self._appraise()
            on_offer = (zone for zone in costs if costs[zone] < math.inf and zone not in emptied)
            victims = sorted(on_offer, key=costs.__getitem__)[: 1 + len(costs) // _ZONES_PER_VICTIM]
            for zone in victims:
                if emptied and len(self._zones.empty) < _ZONES_IN_HAND:
                    break  # Reclaiming it may need one of those.
                for region in contents[zone]:
                    self._reclaim(region)
                emptied.append(zone)
            if not victims or emptied[-1] != victims[-1]:
                break
        self._storage.release(emptied)
        return bool(emptied)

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

    @property
    def _lead_zones(self) -> int:
        return _LEAD_ZONES if self.leads and self._zones.capacity >= _LEAST_LED_ZONE_BYTES else 0

    def _is_any_over_share(self) -> bool:
        """What is reclaimed while the journal is broken, a crash would show as damage."""
        owners = () if self._storage.journal.broken else self._owners.values()
        return any(each.is_over_share() for each in owners)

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

    def _reclaim(self, region: Region) -> None:
        """Handles the four races of Z-CacheLib's section 6.

        An owner evicts under the lock, so taking it waits out an eviction in progress (1). The
        region may then be gone (2) or lie elsewhere (3), and is skipped; only otherwise (4) is it
        ours to reclaim. The same is checked again after the owner's answer, which takes time.
        """
        storage, owner = self._storage, self._owners[region.owner]
        with self._lock:
            if storage.zmap.get(region.id) is not region:
                return
        verdict = owner.reclaim(region)
        if storage.zmap.get(region.id) is region and (
            verdict is Verdict.DROP or not storage.move(region)
        ):
            self._drop(region)
        storage.journal.commit_if_due()
        storage.turn.offer()

    def _evict(self, zone: int) -> bool:
        """Without asking its owner, unless that has an `evict` to ask. False if it said no."""
        self._storage.stop_writing(zone)
        for region in self._storage.zmap.in_zone(zone):
            if not getattr(self._owners[region.owner], "evict", self._drop)(region):
                return False
        self._storage.release([zone])
        return True

    def _drop(self, region: Region) -> bool:
        with self._lock:
            self._storage.drop(region.id)
            self._owners[region.owner].forget(region)
        return True
