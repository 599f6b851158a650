from array import array
from collections.abc import Iterator

from zcachefs.policies.records import Record

class SetIndex:
    """Address 0 is an empty subset. `hot` and `cold` are their filters' bits and probes."""

    def __init__(
        self,
        set_count: int,
        subsets: int,
        address_bits: int,
        hit_bits: int,
        hot: tuple[int, int],
        cold: tuple[int, int],
    ) -> None: ...
    @property
    def memory_bytes(self) -> int: ...
    @property
    def chunk_count(self) -> int: ...
    def rows_bytes(self, number: int) -> int:
        """Of a chunk. It can be loaded from these alone."""
    def dump(self, number: int) -> bytes:
        """Empty if that chunk has not been made."""
    def load(self, number: int, blob: bytes) -> None: ...
    def cold_of(self, key_hash: int) -> int:
        """The one cold subset that may take the key."""
    def holders(self, key_hash: int) -> list[int]:
        """The subsets whose filters have it, the hot one first."""
    def may_hold(self, subset: int, key_hash: int) -> bool: ...
    def hides(self, number: int) -> bool: ...
    def set_hides(self, number: int, hides: bool) -> None: ...
    def address(self, subset: int) -> int: ...
    def hits(self, subset: int) -> int:
        """A bit for each of its first records."""
    def note_hit(self, subset: int, position: int) -> None: ...
    def move(self, subset: int, address: int) -> None: ...
    def place(self, subset: int, address: int, records: list[Record]) -> None:
        """With a new filter, and no hits."""
    def lose(self, subset: int) -> None:
        """It has no page any more. If it hid something, its filter now has every key."""
    def written_sets(self) -> Iterator[int]:
        """In order, with some that never were."""
    def census(self, slot_pages: int, lengths: array[int], counts: array[int]) -> None:
        """Count the subsets in each slot, and lose those that lie beyond its length."""
