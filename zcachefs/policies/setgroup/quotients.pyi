from array import array
from collections.abc import Iterable

TAGS: int
"""A bucket tells so many keys of one group apart."""

class Table:
    """For the groups numbered from `first` to before `end`. It starts with empty shards."""

    buckets: int
    first: int
    end: int
    planned: int
    """The entries that its shards and its code are sized for."""
    count: int
    size_bytes: int
    shard_count: int

    def __init__(self, buckets: int, first: int, end: int, planned: int) -> None: ...
    def dump(self) -> list[bytes]: ...
    def load(self, number: int, shard: bytes) -> None: ...
    def take_hashes(self, number: int, hashes: array[int], at: int) -> int:
        """Make a shard of the first group's sorted hashes from `at`. Returns where they ended."""

    def take_over(self, number: int, sources: Iterable[Table]) -> None:
        """Make the next shard of their entries, and free those of theirs that are then spare.

        They have as many buckets, and are merged soonest if the smallest come first.
        """

def holders(tables: list[Table], key_hash: int, least: int) -> list[int]:
    """The numbers, from `least` on, of the groups that may hold the key: the highest first."""
