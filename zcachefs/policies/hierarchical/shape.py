"""How the device and the index are divided. It follows from the geometry and the options alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from zcachefs.errors import UsageError
from zcachefs.gc.watermarks import HIGH_SHARE
from zcachefs.policies.small.pages import PAYLOAD_BYTES
from zcachefs.policies.small.runs import MAX_REGION_PAGES
from zcachefs.text.units import format_size
from zcachefs.zstorage.device import PAGE_BYTES, Geometry
from zcachefs.zstorage.zones import METADATA_ACTIVE_ZONES

SPARE_SLOTS = 8

_MODES: dict[str, dict[str, Any]] = {
    "fairywren": {"threshold": 1, "nest": True, "hot_cold": True},
    "kangaroo": {"threshold": 2, "nest": False, "hot_cold": False},
}
_ZONES_IN_HAND = 5
"""Kept empty for the stores' writes and for GC; a checkpoint's come on top."""
_CHECKPOINT_SHARE = 0.006
_MOST_SUBSETS = 1 << 32
_RECORD_OVERHEAD_BYTES = 28
_BLOOM_BITS_AN_OBJECT = {1: (3.3, 3.3), 2: (4.9, 4.9), 3: (6.0, 4.1)}
"""Hot and cold, by the subsets to a set. A miss asks one of each, so the fewer get more."""
_HIT_BITS_AN_OBJECT = 0.8
_LOG_BYTES_AN_OBJECT = 4


@dataclass(frozen=True)
class Shape:
    threshold: int
    nests: bool
    subsets: int
    """To a set, a page each. Subset `subsets * n` is set n's hot one, and its cold ones follow."""
    set_count: int
    set_zones: int
    log_pages: int
    large_share: float
    zone_pages: int
    objects_a_page: float
    has_hit_bits: bool

    @classmethod
    def of(cls, geometry: Geometry, options: Mapping[str, Any]) -> Self:
        chosen = {
            name: default if options[name] == "auto" else options[name]
            for name, default in _MODES[options["mode"]].items()
        }
        subsets = 1 + options["cold_pages"] * chosen["hot_cold"]
        lanes = min(subsets, 2)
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
        set_pages = (set_zones + 1 - lanes) * pages * (1 - options["op"])
        if set_zones <= lanes or set_pages < subsets:
            raise UsageError(
                f"{geometry.zone_count} zones are too few for policy hierarchical with these "
                "shares; raise the size or lower the zone size"
            )
        if set_pages >= _MOST_SUBSETS:
            raise UsageError(
                f"policy hierarchical can have {format_size(_MOST_SUBSETS * PAGE_BYTES)} of sets, "
                f"not {format_size(set_pages * PAGE_BYTES)}; lower the size"
            )
        return cls(
            threshold=chosen["threshold"],
            nests=chosen["nest"],
            subsets=subsets,
            set_count=int(set_pages / subsets),
            set_zones=set_zones,
            log_pages=max(int(log_zones * pages), 4),
            large_share=large_zones / usable,
            zone_pages=pages,
            objects_a_page=PAYLOAD_BYTES / (options["object_size"] + _RECORD_OVERHEAD_BYTES),
            has_hit_bits=options["eviction"] == "rrip",
        )

    @property
    def lanes(self) -> int:
        """Hot and cold subsets have zones of their own."""
        return min(self.subsets, 2)

    @property
    def slot_pages(self) -> int:
        return min(self.zone_pages, MAX_REGION_PAGES)

    @property
    def slot_count(self) -> int:
        """Of the regions that an address can name."""
        return (self.set_zones * 5 // 4) * -(-self.zone_pages // self.slot_pages) + 2 * SPARE_SLOTS

    @property
    def address_bits(self) -> int:
        return (self.slot_count * self.slot_pages).bit_length()

    @property
    def hit_bits(self) -> int:
        return min(round(self.objects_a_page * _HIT_BITS_AN_OBJECT), 56) * self.has_hit_bits

    @property
    def blooms(self) -> list[tuple[int, int]]:
        """The bits and the probes of a hot subset's filter, and of a cold one's."""
        return [
            (round(self.objects_a_page * bits), round(bits * 0.69))
            for bits in _BLOOM_BITS_AN_OBJECT[min(self.subsets, 3)]
        ]

    @property
    def address_bytes(self) -> int:
        return self.set_count * self.subsets * self.address_bits // 8

    @property
    def log_index_bytes(self) -> int:
        """At the most: objects leave with their sets, so part of the log has no entries."""
        return int(self.log_pages * self.objects_a_page * _LOG_BYTES_AN_OBJECT)

    @property
    def index_bytes(self) -> int:
        """The most that the log and the sets take, when full of objects of the typical size."""
        (hot_bits, _), (cold_bits, _) = self.blooms
        row_bits = self.subsets * self.hit_bits + hot_bits + (self.subsets - 1) * cold_bits
        return self.set_count * row_bits // 8 + self.address_bytes + self.log_index_bytes

    def lane_of(self, subset: int) -> int:
        return min(subset % self.subsets, 1)
