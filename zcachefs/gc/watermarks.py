"""How many zones to keep empty."""

from typing import NamedTuple

LOW_SHARE = 0.01
HIGH_SHARE = 0.03


class Watermarks(NamedTuple):
    """Collection starts when fewer than `low` zones are empty, and goes on until `high` are."""

    low: int
    high: int
    deferrable: int
    """Of `low`, the zones that are for a checkpoint which has not begun."""

    @classmethod
    def of(cls, zone_count: int, reserved_zones: int, deferrable: int = 0) -> "Watermarks":
        """Z-CacheLib's 1% and 3%, raised to leave the zones that writing needs, and one for GC."""
        low = max(int(zone_count * LOW_SHARE), reserved_zones + 1)
        return cls(low, max(int(zone_count * HIGH_SHARE), low), deferrable)
