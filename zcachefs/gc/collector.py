"""The collector: picks victims and reclaims them."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from zcachefs.errors import NoSpaceError
from zcachefs.gc.owner import Owner, Verdict
from zcachefs.gc.watermarks import Watermarks
from zcachefs.locks import Lock
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.zmap import Region
from zcachefs.zstorage.zones import Group

_ZONES_PER_VICTIM = 512
"""Ranking visits every zone, so on a large device one ranking yields several victims."""


class Collector:
    """Every method needs the turn."""

    def __init__(self, storage: ZStorage, owners: Mapping[int, Owner], lock: Lock) -> None:
        self._storage = storage
        self._owners = owners
        self._lock = lock
        self._collecting = False

    def refill(self, watermarks: Watermarks, between: Callable[[], None] = lambda: None) -> None:
        """Bring the empty zones up to the low watermark, or raise `NoSpaceError`."""
        zones = self._storage.zones
        attempts = 2 * zones.data_zone_count
        # What is reclaimed while the journal is broken, a crash would show as damage.
        owners = () if self._storage.journal.broken else self._owners.values()
        while len(zones.empty) < watermarks.low or any(each.is_over_share() for each in owners):
            self._collecting |= len(zones.empty) < watermarks.low
            attempts -= 1
            if not attempts or not self.collect():
                raise NoSpaceError(
                    f"{self._storage.device.path} is full of open files; close some and try again"
                )
            between()

    def step(self, watermarks: Watermarks) -> bool:
        """Carry a collection that has started on towards the high watermark. False when idle."""
        empty = self._storage.zones.empty
        before = len(empty)
        self._collecting = self._collecting and before < watermarks.high and self.collect()
        if len(empty) <= before:
            self._collecting = False  # Moving a zone to gain nothing can wait until it must.
        return self._collecting

    def collect(self) -> bool:
        """Reclaim the cheapest zones. False if no zone can be reclaimed."""
        victims = self._choose_victims()
        for zone, regions in victims.items():
            for region in regions:
                self._reclaim(region)
            self._storage.release(zone)
        return bool(victims)

    def _choose_victims(self) -> dict[int, list[Region]]:
        storage = self._storage
        contents = {zone: storage.zmap.in_zone(zone) for zone in storage.zones.of(Group.READ)}
        costs = dict.fromkeys(contents, 0.0)
        by_owner: defaultdict[int, list[int]] = defaultdict(list)
        for zone, regions in contents.items():
            if regions:
                by_owner[regions[0].owner].append(zone)
        for owner, zones in by_owner.items():
            appraisals = self._owners[owner].appraise([contents[zone] for zone in zones])
            costs.update(zip(zones, appraisals, strict=True))
        ranked = sorted((zone for zone in costs if costs[zone] < math.inf), key=costs.__getitem__)
        return {zone: contents[zone] for zone in ranked[: 1 + len(costs) // _ZONES_PER_VICTIM]}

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
        if storage.zmap.get(region.id) is not region:
            return
        if verdict is Verdict.DROP or not storage.move(region):
            with self._lock:
                storage.drop(region.id)
                owner.forget(region)
        storage.journal.commit_if_due()
