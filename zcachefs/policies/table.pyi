from collections.abc import Iterator

class SortedTable:
    @property
    def entry_count(self) -> int: ...
    @property
    def memory_bytes(self) -> int: ...

class VersionTable(SortedTable):
    """The highest version added for each key."""

    def add(self, space: int, key_hash: int, version: int) -> None: ...
    def get(self, space: int, key_hash: int) -> int:
        """0 for a key that was never added."""
    def __iter__(self) -> Iterator[tuple[int, int, int]]:
        """(space, key hash, version). Add nothing meanwhile."""
