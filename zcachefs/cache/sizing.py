"""The memory of a cache that is too large to try, worked out from a small one."""

from collections.abc import Mapping
from typing import Any

from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.setgroup.index import bits_an_entry
from zcachefs.text.units import GIB, MIB
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.geometry import choose_geometry

_LEAST_RAM_BYTES = 256 * MIB
_RAM_SHARE = {"filter": 1 / 7, "setgroup": 1 / 1024}
"""Of the device. For `setgroup`, more would cost more than it saves of the index."""
_GROUP_SHARE_OF_RAM, _MOST_GROUP_BYTES, _LEAST_GROUPS = 0.83, 2 * GIB, 32
_FENCE_BITS_A_PAGE, _HOT_BITS = 10, 0.3
_MOST_SHAPED_BYTES = 8192 * GIB
_FIXED_BYTES_A_REGION = 400
"""Index memory that goes with the number of zones, which the small cache has as many of."""


def advised_ram_bytes(policy: str, size_bytes: int) -> int:
    """In whole GiB from one up, and in whole MiB below."""
    ram_bytes = max(size_bytes * _RAM_SHARE.get(policy, 0), min(_LEAST_RAM_BYTES, size_bytes // 16))
    if policy == "setgroup":
        ram_bytes = min(ram_bytes, _MOST_GROUP_BYTES / _GROUP_SHARE_OF_RAM)
    unit = GIB if ram_bytes >= GIB else MIB
    return round(ram_bytes / unit) * unit


def projected_index_bytes(stats: Mapping[str, Any], size_bytes: int, ram_bytes: int) -> float:
    """From a full cache's `statistics`. Two of the small stores' indexes do not simply scale."""
    scale, details = size_bytes / stats["size_bytes"], stats["details"]
    small_objects = details.get("small_objects", 0) * scale
    if stats["policy"] == "setgroup":
        groups = max(size_bytes / (ram_bytes * _GROUP_SHARE_OF_RAM), _LEAST_GROUPS)
        fence_bits = bool(small_objects) * size_bytes / PAGE_BYTES * _FENCE_BITS_A_PAGE
        small_bytes = (small_objects * (bits_an_entry(groups) + _HOT_BITS) + fence_bits) / 8
    elif stats["policy"] == "hierarchical":
        shaped_bytes = min(size_bytes, _MOST_SHAPED_BYTES)
        shape = Shape.of(choose_geometry(shaped_bytes, None, None), stats["options"])
        small_bytes = bool(small_objects) * shape.index_bytes * size_bytes / shaped_bytes
    else:
        return float(
            max(stats["index_bytes"] - _FIXED_BYTES_A_REGION * stats["regions"], 0) * scale
        )
    has_large = stats["objects"] > details["small_objects"]
    large_bytes = has_large * (stats["index_bytes"] - details["small_index_bytes"]) * scale
    return float(small_bytes + large_bytes)
