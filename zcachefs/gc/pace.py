"""When to collect, and how far writers may get ahead of it."""

from collections.abc import Collection

from zcachefs.concurrency.locks import Bell
from zcachefs.gc.owner import Owner
from zcachefs.gc.watermarks import Watermarks
from zcachefs.text.units import MIB
from zcachefs.zstorage.storage import ZStorage

ZONES_IN_HAND = 3
"""Reclaiming a zone may need one of these."""
_LEAD_ZONES = 2
_LEAST_LED_ZONE_BYTES = 8 * MIB
"""Smaller zones are reclaimed too soon for anyone to notice the wait."""


class Pace:
    """Needs the turn."""

    def __init__(self, storage: ZStorage, owners: Collection[Owner], *, leads: bool) -> None:
        """A collector with a thread of its own `leads`: it starts before writers have to wait."""
        self._journal = storage.journal
        self._zones = storage.zones
        self._owners = owners
        self._leads = leads
        self._floor = 0
        self._is_collecting = False
        self.is_behind = Bell()
        """Rung while it has lost that lead. Writers then slow down, rather than run into a wall."""
        self.lag_zones = 0
        """How many zones it is behind, plus one. Writers' pauses grow with this."""

    def must_refill(self, watermarks: Watermarks) -> bool:
        """Where it leads, a low watermark that leaps is caught up with a zone at a time."""
        vacant, lead = self._zones.vacant, self._lead_zones
        least = watermarks.low - (watermarks.deferrable if lead else 0)
        self._floor = min(max(self._floor, vacant - lead, least), watermarks.low)
        self._is_collecting |= vacant < watermarks.low + lead
        if lead and vacant <= self._floor:
            self.lag_zones = min(self._floor - vacant, lead) + 1
            self.is_behind.ring()
        return vacant < self._floor or self._is_any_over_share()

    def has_room(self, watermarks: Watermarks) -> bool:
        """More zones are vacant than a collection would leave."""
        return self._zones.vacant > watermarks.high + self._lead_zones + 1

    def can_spare_a_zone(self, watermarks: Watermarks) -> bool:
        """For a writer during a collection. Where it leads, they may fall as far behind."""
        if not self.must_refill(watermarks):
            return True
        vacant, least = self._zones.vacant, max(self._floor - self._lead_zones, ZONES_IN_HAND)
        is_checkpointing = self._journal.successor is not None
        return vacant >= least + is_checkpointing and not self._is_any_over_share()

    def is_catching_up(self, watermarks: Watermarks) -> bool:
        """Whether it is collecting its way up to a low watermark that has leapt."""
        return self._is_collecting and self._zones.vacant < watermarks.low and self._lead_zones > 0

    def next_batch_zones(self, watermarks: Watermarks) -> int:
        """Of a collection that has started, on its way to the high watermark."""
        lead = self._lead_zones
        missing = max(watermarks.high, watermarks.low + lead) - self._zones.vacant
        return max(min(missing, lead + 1), 0) if self._is_collecting else 0

    def end_batch(self, *, goes_on: bool) -> None:
        self._is_collecting = goes_on
        if not goes_on or self._zones.vacant > self._floor:
            self.is_behind.wait(0)  # Until the next look.

    @property
    def _lead_zones(self) -> int:
        return _LEAD_ZONES if self._leads and self._zones.capacity >= _LEAST_LED_ZONE_BYTES else 0

    def _is_any_over_share(self) -> bool:
        """What is reclaimed while the journal is broken, a crash would show as damage."""
        return not self._journal.broken and any(each.is_over_share() for each in self._owners)
