from array import array
from collections.abc import Container

SEGMENT_IDS: int
"""Segments are numbered round and round below this."""

class LogIndex:
    """An entry's tag is its hash's lowest byte. `first` and `count` name a range of segments."""

    def __init__(self, set_count: int) -> None: ...
    @property
    def partition_count(self) -> int: ...
    @property
    def memory_bytes(self) -> int: ...
    def set_of(self, key_hash: int) -> int: ...
    def add(self, hashes: array[int], segment: int) -> None: ...
    def segments(self, key_hash: int, use: bool) -> list[int]:
        """Those that may hold the key, newest first."""
    def entries(self, number: int) -> list[tuple[int, int, bool]]:
        """A set's: segment, tag, and whether it was hit."""
    def remove(self, number: int, segments: Container[int] | None = None) -> None:
        """A set's entries, or those of them in these segments."""
    def sets_in(self, number: int, first: int, count: int) -> list[int]:
        """The sets of a partition that have entries in those segments."""
    def purge(self, first: int, count: int) -> None: ...
    def dump(self, number: int) -> bytes: ...
    def load(self, number: int, blob: bytes) -> None: ...
