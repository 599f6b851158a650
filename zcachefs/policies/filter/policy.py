"""The `filter` policy and its options."""

from zcachefs.policies.filter.store import FilterStore
from zcachefs.policies.options import Option, choice, integer, share
from zcachefs.policies.protocol import Policy

POLICY = Policy(
    name="filter",
    summary="write-heavy loads: DRAM decides what deserves flash",
    options=(
        Option("classifier", "svm", choice("svm", "read-once"), "what judges an object"),
        Option("threshold", 1, integer(1, 1000), "the future reads that make it worth flash"),
        Option(
            "window", 1.0, share(0.01), "in which they count: writes of this share of the device"
        ),
        Option("models", 16, integer(1, 256), "the most models, by top-level directory or prefix"),
        Option("hot", 0.7, share(0.05), "the share of the objects on flash that are not ghosts"),
    ),
    small_store=FilterStore,
    interleaves=True,
    resizes=True,
)
