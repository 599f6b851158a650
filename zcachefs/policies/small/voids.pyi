from zcachefs.policies.records import Record
from zcachefs.policies.table import SortedTable

class Voids(SortedTable):
    def add(self, key_hash: int, version: int) -> None:
        """Void the versions below this one."""
    def version(self, key_hash: int) -> int:
        """0 for a key that is not here."""
    def covers(self, key_hash: int, version: int) -> bool: ...
    def lift(self, key_hash: int, version: int) -> None:
        """Forget the key, unless it voids this version too."""
    def lift_for(self, records: list[Record]) -> None:
        """These records are on the device, where they hide all older versions."""
    def between(self, low: int, high: int, limit: int) -> list[tuple[int, int]]:
        """Hashes and versions, in order."""
    def dump(self) -> bytes: ...
    def load(self, blob: bytes) -> None: ...
