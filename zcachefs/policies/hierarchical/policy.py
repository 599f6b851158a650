"""The `hierarchical` policy and its options."""

from collections.abc import Mapping
from typing import Any

from zcachefs.errors import UsageError
from zcachefs.policies.hierarchical.shape import Shape
from zcachefs.policies.hierarchical.store import HierarchicalStore
from zcachefs.policies.options import Option, choice, integer, or_auto, share, switch
from zcachefs.policies.protocol import Policy
from zcachefs.syscalls.memory import most_memory_bytes
from zcachefs.text.units import format_size
from zcachefs.zstorage.device import Geometry


def _check(geometry: Geometry, options: Mapping[str, Any]) -> None:
    index_bytes = Shape.of(geometry, options).index_bytes
    if index_bytes > (most_bytes := most_memory_bytes()):
        raise UsageError(
            f"policy hierarchical needs {format_size(index_bytes)} of memory to index "
            f"{format_size(geometry.size_bytes)} of {options['object_size']}-byte objects, and "
            f"there is {format_size(most_bytes)}; lower the size, or raise the option object_size"
        )


POLICY = Policy(
    name="hierarchical",
    summary="tiny objects, least DRAM, one read a lookup",
    options=(
        Option(
            "mode", "fairywren", choice("fairywren", "kangaroo"), "or kangaroo; decides each auto"
        ),
        Option("large_share", 0.1, share(0, 0.9), "the share of the device for values over 2 KiB"),
        Option("log_share", 0.05, share(0.001, 0.5), "the log's share of the rest"),
        Option("op", 0.05, share(0.03, 0.8), "the share of the sets' space left unused for GC"),
        Option("object_size", 250, integer(30, 2000), "the typical bytes, which size the filters"),
        Option("eviction", "rrip", choice("rrip", "fifo"), "or fifo; what leaves a full set"),
        Option("admit", 1.0, share(0.01), "the probability of entering the log"),
        Option("threshold", "auto", or_auto(integer(1, 16)), "objects it takes to rewrite a set"),
        Option("nest", "auto", or_auto(switch), "a set that GC moves takes its waiting objects"),
        Option("hot_cold", "auto", or_auto(switch), "a set is a hot and a cold subset"),
        Option("cold_pages", 3, integer(1, 15), "the pages of a set's cold subset", formerly=1),
        Option("merge_every", 5, integer(1, 100), "writes of the hot subset to one of the cold"),
    ),
    small_store=HierarchicalStore,
    check=_check,
    variants=({}, {"mode": "kangaroo"}),
    write_zones=3,
    interleaves=True,
)
