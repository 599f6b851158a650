"""How the device is divided. It follows from the geometry and the options alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from zcachefs.errors import UsageError
from zcachefs.gc.watermarks import HIGH_SHARE
from zcachefs.zstorage.device import PAGE_BYTES, Geometry
from zcachefs.zstorage.zones import METADATA_ACTIVE_ZONES

_MODES: dict[str, dict[str, Any]] = {
    "fairywren": {"threshold": 1, "nest": True, "hot_cold": True},
    "kangaroo": {"threshold": 2, "nest": False, "hot_cold": False},
}
_ZONES_IN_HAND = 5
"""Kept empty for the stores' writes and for GC; a checkpoint's come on top."""
_CHECKPOINT_SHARE = 0.006


@dataclass(frozen=True)
class Shape:
    threshold: int
    nests: bool
    lanes: int
    """Subsets to a set: two with hot and cold."""
    set_count: int
    set_zones: int
    log_pages: int
    large_share: float

    @classmethod
    def of(cls, geometry: Geometry, options: Mapping[str, Any]) -> Self:
        chosen = {
            name: default if options[name] == "auto" else options[name]
            for name, default in _MODES[options["mode"]].items()
        }
        lanes = 2 if chosen["hot_cold"] else 1
        if (write_zones := geometry.max_active - METADATA_ACTIVE_ZONES) < 2 + lanes:
            raise UsageError(
                f"mode {options['mode']} needs {2 + lanes} write zones, but the drive's "
                f"{geometry.max_active} active zones leave {write_zones} beside the metadata's"
            )
        zones, pages = geometry.zone_count - 2, geometry.zone_capacity // PAGE_BYTES
        usable = zones - math.ceil(
            max(zones * HIGH_SHARE, _ZONES_IN_HAND + zones * _CHECKPOINT_SHARE)
        )
        large_zones = max(round(usable * options["large_share"]), 2)
        log_zones = (usable - large_zones) * options["log_share"]
        set_zones = usable - large_zones - math.ceil(log_zones) - 2
        if set_zones <= lanes:
            raise UsageError(
                f"{geometry.zone_count} zones are too few for policy hierarchical with these "
                "shares; raise the size or lower the zone size"
            )
        set_count = int((set_zones + 1 - lanes) * pages * (1 - options["op"]) / lanes)
        sizes = set_count, set_zones, max(int(log_zones * pages), 4)
        return cls(chosen["threshold"], chosen["nest"], lanes, *sizes, large_zones / usable)

    def hashes_of(self, number: int) -> tuple[int, int]:
        """A set is a range of hashes: its lowest and its highest."""
        low, end = (-(-(each << 32) // self.set_count) << 32 for each in (number, number + 1))
        return low, end - 1
