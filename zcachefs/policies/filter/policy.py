"""The `filter` policy and its options."""

from zcachefs.policies.filter.store import FilterStore
from zcachefs.policies.options import Option, choice, integer, share
from zcachefs.policies.protocol import Policy

POLICY = Policy(
    name="filter",
    summary="write-heavy loads: DRAM decides what deserves flash",
    options=(
        Option(
            "classifier", "svm", choice("svm", "read-once"), "or read-once; what judges an object"
        ),
        Option("threshold", 1, integer(1, 1000), "the later reads that make it worth flash"),
        Option("window", 1.0, share(0.01), "they count until this share of the device is written"),
        Option("models", 16, integer(1, 256), "the most models, by top-level directory or prefix"),
        Option("hot", 0.7, share(0.05), "the share of the objects on flash that count as in use"),
    ),
    small_store=FilterStore,
    interleaves=True,
    resizes=True,
)
