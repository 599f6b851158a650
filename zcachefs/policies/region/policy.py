"""The `region` policy and its options."""

from collections.abc import Mapping
from typing import Any

from zcachefs.errors import UsageError
from zcachefs.policies.options import Option, choice, share, switch
from zcachefs.policies.protocol import Policy
from zcachefs.policies.region.index import MAX_REGION_BYTES
from zcachefs.text.units import KIB, MIB, format_size, parse_size
from zcachefs.zstorage.device import PAGE_BYTES, Geometry

_ADAPTIVE = "adaptive", "s3fifo"
"""Two names for one thing: caches and scripts of format 1 use the second."""
_EVICTIONS = choice("auto", *_ADAPTIVE, "zlru", "lru", "fifo")
_REINSERT, _REINSERT_IN_PASSES = 0.12, 0.03


def chunk_bytes(geometry: Geometry) -> int:
    """The size of a large value's chunks: small beside a zone, so that zones fill to the end."""
    return min(128 * KIB, 1 << (geometry.zone_capacity // 16).bit_length() - 1)


def region_bytes(geometry: Geometry, options: Mapping[str, Any]) -> int:
    capacity = geometry.zone_capacity
    least = MIB if is_adaptive(options) else 256 * KIB  # It ranks records, so regions only pad.
    named = {"auto": max(capacity // 8, least), "zone": capacity}
    size: int = named.get(options["region_size"], options["region_size"])
    return min(size, capacity, MAX_REGION_BYTES) // PAGE_BYTES * PAGE_BYTES


def is_adaptive(options: Mapping[str, Any]) -> bool:
    """`auto` is zLRU wherever one of the paper's options is changed."""
    if options["eviction"] != "auto":
        return options["eviction"] in _ADAPTIVE
    return bool(options["zdrop"] and options["vop"] == 1 and options["region_size"] != "zone")


def for_passes(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """In passes, rewriting wears the flash and brings no hits."""
    is_default = options["reinsert"] == _REINSERT
    return {**options, "reinsert": _REINSERT_IN_PASSES} if is_default else options


def _region_size(text: str) -> int | str:
    try:
        return text if text in ("auto", "zone") else parse_size(text)
    except UsageError:
        raise ValueError("auto, zone or a size such as 1M") from None


def _check(geometry: Geometry, options: Mapping[str, Any]) -> None:
    if (name := options["eviction"]) in _ADAPTIVE and not (
        options["zdrop"] and options["vop"] == 1
    ):
        raise UsageError(f"eviction={name} moves no regions, so it needs zdrop=on and vop=100%")
    least, most = 2 * chunk_bytes(geometry), min(geometry.zone_capacity, MAX_REGION_BYTES)
    if isinstance(size := options["region_size"], int) and not least <= size <= most:
        raise UsageError(
            f"option region_size is {format_size(size)}, but with these zones must be from "
            f"{format_size(least)} to {format_size(most)}"
        )


POLICY = Policy(
    name="region",
    summary="any size; exact index; adaptive eviction, or zLRU and zDrop over vOP",
    options=(
        Option("eviction", "auto", _EVICTIONS, "adaptive, or by whole regions: zlru, lru or fifo"),
        Option("reinsert", _REINSERT, share(0, 0.5), "the most to write again, beside new bytes"),
        Option("zdrop", True, switch, "GC drops regions in vOP; off, it moves every region"),
        Option("vop", 1.0, share(), "the share of regions in vOP, coldest first"),
        Option("op", 0.07, share(0.02, 0.5), "the space left unused, if GC moves regions"),
        Option("region_size", "auto", _region_size, "a size, auto (an eighth of a zone) or zone"),
    ),
    check=_check,
    variants=({}, {"eviction": "lru", "zdrop": "off", "op": "20%"}),
    resizes=True,
)
