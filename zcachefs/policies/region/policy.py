"""The `region` policy and its options."""

from collections.abc import Mapping
from typing import Any

from zcachefs.errors import UsageError
from zcachefs.policies.options import Option, choice, share, switch
from zcachefs.policies.protocol import Policy
from zcachefs.policies.region.index import MAX_REGION_BYTES
from zcachefs.units import KIB, format_size, parse_size
from zcachefs.zstorage.device import PAGE_BYTES, Geometry
from zcachefs.zstorage.zones import METADATA_ACTIVE_ZONES


def chunk_bytes(geometry: Geometry) -> int:
    """The size of a large value's chunks: small beside a zone, so that zones fill to the end."""
    return min(128 * KIB, 1 << (geometry.zone_capacity // 16).bit_length() - 1)


def region_bytes(geometry: Geometry, options: Mapping[str, Any]) -> int:
    capacity = geometry.zone_capacity
    named = {"auto": max(capacity // 8, 256 * KIB), "zone": capacity}
    size: int = named.get(options["region_size"], options["region_size"])
    return min(size, capacity, MAX_REGION_BYTES) // PAGE_BYTES * PAGE_BYTES


def uses_probation(geometry: Geometry, options: Mapping[str, Any]) -> bool:
    """`auto` is zLRU wherever one of the paper's options is changed, or zones are scarce."""
    if options["eviction"] != "auto":
        return bool(options["eviction"] == "s3fifo")
    untouched = options["zdrop"] and options["vop"] == 1 and options["region_size"] != "zone"
    return bool(untouched and geometry.max_active >= METADATA_ACTIVE_ZONES + 2)


def _region_size(text: str) -> int | str:
    try:
        return text if text in ("auto", "zone") else parse_size(text)
    except UsageError:
        raise ValueError("auto, zone or a size such as 1M") from None


def _check(geometry: Geometry, options: Mapping[str, Any]) -> None:
    if options["eviction"] == "s3fifo" and not (options["zdrop"] and options["vop"] == 1):
        raise UsageError("eviction=s3fifo moves no regions, so it needs zdrop=on and vop=100%")
    least, most = 2 * chunk_bytes(geometry), min(geometry.zone_capacity, MAX_REGION_BYTES)
    if isinstance(size := options["region_size"], int) and not least <= size <= most:
        raise UsageError(
            f"option region_size is {format_size(size)}, but with these zones must be from "
            f"{format_size(least)} to {format_size(most)}"
        )


POLICY = Policy(
    name="region",
    summary="any size; exact index; S3-FIFO, or zLRU and zDrop over vOP",
    options=(
        Option("eviction", "auto", choice("auto", "s3fifo", "zlru", "lru", "fifo"), "what goes"),
        Option("reinsert", 0.03, share(0, 0.5), "s3fifo: the most of the writes that are rewrites"),
        Option("zdrop", True, switch, "GC drops regions in vOP; off, it moves every region"),
        Option("vop", 1.0, share(), "the coldest share of regions, which are evictable"),
        Option("op", 0.07, share(0.02, 0.5), "the space left unused wherever GC moves regions"),
        Option("region_size", "auto", _region_size, "a size, auto (an eighth of a zone) or zone"),
    ),
    check=_check,
    variants=({}, {"eviction": "lru", "zdrop": "off", "op": "20%"}),
)
