from array import array
from collections.abc import Container, Iterator

SEGMENT_IDS: int
"""Segments are numbered round and round below this."""

class LogIndex:
    """An entry's tag is its hash's lowest byte. `first` and `count` name a range of segments."""

    def __init__(self, set_count: int) -> None: ...
    @property
    def partition_count(self) -> int: ...
    @property
    def memory_bytes(self) -> int: ...
    @property
    def entry_bytes(self) -> int:
        """The part of that which the entries take."""
    def add(self, hashes: array[int], segment: int) -> None: ...
    def segments(self, key_hash: int, use: bool) -> list[int]:
        """Those that may hold the key, newest first."""
    def entries(self, number: int) -> list[tuple[int, int, bool]]:
        """A set's: segment, tag, and whether it was hit."""
    def remove(self, number: int, segments: Container[int] | None = None) -> None:
        """A set's entries, or those of them in these segments."""
    def next_set(self, number: int, end: int, first: int, count: int) -> int:
        """The first from `number` on that has entries in those segments, or else `end`."""
    def retire(self, first: int, count: int) -> None:
        """Lookups pass over those segments' entries. Those retired before must have been purged."""
    def purge(self, number: int, end: int) -> None:
        """The retired entries, in the partitions whose last set is in that range."""
    def counts(self) -> array[int]:
        """Of each segment's entries."""
    def dump(self) -> Iterator[tuple[int, bytes]]:
        """The partitions that have entries, each with its number."""
    def load(self, number: int, blob: bytes) -> None: ...
