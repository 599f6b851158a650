from zcachefs.policies.protocol import Recovered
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
    def add_overtaken(self, records: list[Record], recovered: Recovered) -> None:
        """Those of the records found after a crash whose keys the region store still has.

        Or one would show once that has evicted the key, whatever was written through a link since.
        """
    def between(self, low: int, high: int, limit: int) -> list[tuple[int, int]]:
        """Hashes and versions, in order."""
    def dump(self) -> bytes: ...
    def load(self, blob: bytes) -> None: ...
