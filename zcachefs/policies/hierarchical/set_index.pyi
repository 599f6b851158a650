from array import array

from zcachefs.policies.records import Record

class SetIndex:
    """An address is 1 + slot * pages a slot + page, or 0 for an empty subset."""

    def __init__(
        self, count: int, address_bits: int, hit_bits: int, bloom_bits: int, probes: int
    ) -> None: ...
    @property
    def data(self) -> bytearray: ...
    def address(self, subset: int) -> int: ...
    def locate(self, subset: int, key_hash: int) -> int:
        """The address, or 0 if the filter rules the key out."""
    def hits(self, subset: int) -> int:
        """A bit for each of the first records."""
    def note_hit(self, subset: int, position: int) -> None: ...
    def move(self, subset: int, address: int) -> None: ...
    def place(self, subset: int, address: int, records: list[Record]) -> None: ...
    def census(self, slot_pages: int, lengths: array[int]) -> list[int]:
        """Empty the subsets that lie beyond their slot's length, and count each slot's others."""
