"""The memory of a cache that is too large to try, worked out from a small one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from zcachefs.errors import UsageError
from zcachefs.policies.hierarchical.policy import POLICY as HIERARCHICAL
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.options import options_in_force
from zcachefs.policies.region import policy as region_policy
from zcachefs.policies.setgroup.index import bits_an_entry
from zcachefs.policies.small.pages import MAX_RECORD_BYTES
from zcachefs.text.units import GIB, MIB
from zcachefs.zstorage.device import PAGE_BYTES, Geometry
from zcachefs.zstorage.geometry import choose_geometry

Sizes = Mapping[int, int]
"""How many of a load's objects have each size, which is that of key and value together."""

_LEAST_RAM_BYTES = 256 * MIB
_RAM_SHARE = {"filter": 1 / 7, "setgroup": 1 / 1024}
"""Of the space that small objects take. For `setgroup`, more would cost more than it saves."""
_GROUP_SHARE_OF_RAM, _MOST_GROUP_BYTES, _LEAST_GROUPS = 0.83, 2 * GIB, 32
_FENCE_BITS_A_PAGE, _HOT_BITS = 10, 0.3
_FILTER_ENTRY_BYTES = 3.9
"""An entry with its table's slack, and its share of a ribbon filter."""
_MOST_SHAPED_BYTES = 8192 * GIB
# The region store's memory: an entry with its table's slack, the history of evicted keys for each
# object that is held, and a region's bookkeeping.
_ENTRY_BYTES, _GHOST_BYTES, _REGION_BYTES = 26.5, 4.5, 480


class Contents(NamedTuple):
    """What a full cache holds."""

    small_objects: float
    large_objects: float
    """Those in the region store, which under `region` are all."""
    live_bytes: float
    sizes: Sizes


def is_small(size_bytes: int) -> bool:
    """Tell whether a policy that has a store for small objects would keep this one there."""
    return size_bytes <= MAX_RECORD_BYTES


def small_share(sizes: Sizes) -> float:
    """Give the share of a load's bytes that is in small objects."""
    small_bytes = sum(size * count for size, count in sizes.items() if is_small(size))
    return small_bytes / sum(size * count for size, count in sizes.items())


def advised_ram_bytes(policy: str, size_bytes: int, small_share: float) -> int:
    """Give the `--ram` to run with, in whole GiB from one up, and in whole MiB below."""
    for_small = size_bytes * small_share * _RAM_SHARE.get(policy, 0)
    ram_bytes = max(for_small, min(_LEAST_RAM_BYTES, size_bytes // 16))
    if policy == "setgroup":
        ram_bytes = min(ram_bytes, _MOST_GROUP_BYTES / _GROUP_SHARE_OF_RAM)
    unit = GIB if ram_bytes >= GIB else MIB
    return round(ram_bytes / unit) * unit


def trial_ram_bytes(policy: str, size_bytes: int, small_share: float) -> int:
    """Give the `--ram` for the small cache. `filter` needs its tier in the advised proportion."""
    share = small_share * _RAM_SHARE[policy] if policy == "filter" else 1 / 16
    return max(int(size_bytes * share), MIB)


def can_have_size(policy: str, size_bytes: int) -> bool:
    """Tell whether the policy allows the size. Only `hierarchical` has a limit of its own."""
    if policy == HIERARCHICAL.name:
        try:
            Shape.of(
                choose_geometry(size_bytes, None, None), options_in_force(HIERARCHICAL.options, {})
            )
        except UsageError:
            return False
    return True


def projected_index_bytes(
    stats: Mapping[str, Any], contents: Contents, size_bytes: int, ram_bytes: int
) -> float:
    """Work out the index of a full cache. `stats` are the `statistics` of a small full one."""
    geometry = choose_geometry(min(size_bytes, _MOST_SHAPED_BYTES), None, None)
    region_options = options_in_force(region_policy.POLICY.options, {})
    region_bytes = region_policy.region_bytes(geometry, region_options)
    index_bytes = _REGION_BYTES * size_bytes / region_bytes
    index_bytes += contents.large_objects * (_ENTRY_BYTES + _GHOST_BYTES)
    index_bytes += _chunk_entries(contents, geometry, region_bytes) * _ENTRY_BYTES
    if contents.small_objects:
        index_bytes += _small_index_bytes(stats, contents, geometry, size_bytes, ram_bytes)
    return index_bytes


def _chunk_entries(contents: Contents, geometry: Geometry, region_bytes: int) -> float:
    """Count the entries of chunked values: one for each chunk, and for each region that has some.

    The small cache cannot show this, since its chunks and regions are smaller.
    """
    chunk_bytes, sizes = region_policy.chunk_bytes(geometry), contents.sizes.items()
    entries = sum(
        count * (math.ceil(size / chunk_bytes) + 1 + size / region_bytes)
        for size, count in sizes
        if size > chunk_bytes
    )
    return contents.live_bytes * entries / sum(size * count for size, count in sizes)


def _small_index_bytes(
    stats: Mapping[str, Any],
    contents: Contents,
    geometry: Geometry,
    size_bytes: int,
    ram_bytes: int,
) -> float:
    share = small_share(contents.sizes)
    if stats["policy"] == "setgroup":
        groups = max(share * size_bytes / (ram_bytes * _GROUP_SHARE_OF_RAM), _LEAST_GROUPS)
        fence_bits = share * size_bytes / PAGE_BYTES * _FENCE_BITS_A_PAGE
        return (contents.small_objects * (bits_an_entry(groups) + _HOT_BITS) + fence_bits) / 8
    if stats["policy"] == "hierarchical":
        return Shape.of(geometry, stats["options"]).index_bytes * size_bytes / geometry.size_bytes
    if stats["policy"] == "filter":
        return contents.small_objects * _FILTER_ENTRY_BYTES
    return float(stats["details"]["small_index_bytes"] * size_bytes / stats["size_bytes"])
