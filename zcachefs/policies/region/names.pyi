from collections.abc import Callable, Iterator

from zcachefs.policies.table import SortedTable

class Names(SortedTable):
    def inode_of(self, space: int, key_hash: int) -> int:
        """0 unless that key is a hard link."""
    def count(self, inode: int) -> int: ...
    def dump(self) -> Iterator[bytes]:
        """The table may change between two blobs."""
    def load(self, blob: bytes, is_held: Callable[[int, int], bool]) -> None:
        """Those of its names that are still held. Raises `DamageError`."""
