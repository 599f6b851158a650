"""The `setgroup` policy and its options."""

from zcachefs.policies.options import Option, choice, integer, share, switch
from zcachefs.policies.protocol import Policy
from zcachefs.policies.setgroup.store import SetGroupStore

POLICY = Policy(
    name="setgroup",
    summary="tiny objects, two bytes of DRAM each, WA near 1",
    options=(
        Option("layout", "packed", choice("packed", "sets"), "or sets, which the last four tune"),
        Option("writeback", True, switch, "hot objects of the oldest group are written again"),
        Option("hotness", 0.3, share(), "the oldest share of the pool, in which hits are noted"),
        Option("queue", True, switch, "a second group in memory takes what overflows the first"),
        Option(
            "delay", 100, integer(0, 10_000), "objects evicted to let a group fill, per 1,000 sets"
        ),
        Option("cooling", 0.1, share(0.01), "old hits fade each time this share is written"),
        Option("index_cache", 0.5, share(), "the share of the filters kept in memory"),
    ),
    small_store=SetGroupStore,
    variants=({}, {"layout": "sets"}),
    write_zones=2,
    interleaves=True,
    resizes=True,
)
