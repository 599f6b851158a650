"""Choosing and checking the zones to lay over a medium that has none."""

from collections.abc import Iterator
from dataclasses import replace

from zcachefs.errors import UsageError
from zcachefs.text.units import GIB, KIB, MIB, format_size
from zcachefs.zstorage.device import PAGE_BYTES, Geometry

MIN_SIZE = 16 * MIB
MIN_ZONES = 8
MAX_ZONES = 1 << 20
MIN_ZONE_CAPACITY = 128 * KIB
MAX_ZONE_SIZE = 16 * GIB


def zone_sizes() -> Iterator[int]:
    """Every legal zone size: few enough to try them all in search of the second superblock."""
    yield from range(MIN_ZONE_CAPACITY, 16 * MIB, 64 * KIB)
    yield from range(16 * MIB, MAX_ZONE_SIZE + 1, MIB)


def choose_geometry(size: int, zone_size: int | None, zone_capacity: int | None) -> Geometry:
    """By default 128 to 255 zones, so that those kept empty are a small share."""
    if size < MIN_SIZE:
        raise UsageError(f"size {format_size(size)} is too small; the least is 16M")
    if zone_size is None and zone_capacity is not None:
        zone_size = 1 << (max(zone_capacity, MIN_ZONE_CAPACITY) - 1).bit_length()
    elif zone_size is None:
        zone_size = min(max(1 << (size // 128).bit_length() - 1, 256 * KIB), GIB)
    if zone_size not in zone_sizes():
        raise UsageError(
            f"zone size {format_size(zone_size)} is not valid; use a multiple of 64K from 128K "
            "to 16M, or of 1M from there to 16G"
        )
    capacity = zone_size if zone_capacity is None else zone_capacity
    if capacity % PAGE_BYTES or not MIN_ZONE_CAPACITY <= capacity <= zone_size:
        raise UsageError(
            f"zone capacity {format_size(capacity)} is not valid; use a multiple of 4K from 128K "
            f"to the zone size, {format_size(zone_size)}"
        )
    geometry = Geometry(size // zone_size, zone_size, capacity)
    check_zone_count(geometry)
    return geometry


def resized(geometry: Geometry, size: int) -> Geometry:
    zone_size = geometry.zone_size
    least, most = max(MIN_ZONES * zone_size, MIN_SIZE), MAX_ZONES * zone_size
    if not least <= size <= most:
        raise UsageError(
            f"size {format_size(size)} is out of reach: this cache has zones of "
            f"{format_size(zone_size)}, so it can be from {format_size(least)} to "
            f"{format_size(most)}"
        )
    return replace(geometry, zone_count=size // zone_size)


def check_zone_count(geometry: Geometry) -> None:
    count, zone_size = geometry.zone_count, format_size(geometry.zone_size)
    if count < MIN_ZONES:
        raise UsageError(
            f"the size is too small: it holds {count} zones of {zone_size}, and a cache needs "
            f"{MIN_ZONES}; raise the size or lower the zone size"
        )
    if count > MAX_ZONES:
        raise UsageError(
            f"the size is too large: it holds {count} zones of {zone_size}, and the most is "
            f"{MAX_ZONES}; lower the size or raise the zone size"
        )
