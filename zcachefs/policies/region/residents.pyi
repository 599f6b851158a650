from collections.abc import Iterable

from zcachefs.policies.table import SortedTable

class Residents(SortedTable):
    def add(self, region: int, space: int, key_hash: int) -> None: ...
    def remove(self, region: int, key_hash: int) -> None: ...
    def of(self, region: int) -> list[tuple[int, int]]:
        """The space and hash of each manifest."""
    def dump(self, regions: Iterable[int]) -> bytes: ...
    def load(self, blob: bytes) -> None:
        """Raises `DamageError`."""
