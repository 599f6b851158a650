from collections.abc import Iterable

from zcachefs.policies.records import Record

def pack(
    found: Iterable[tuple[Record, int]], shift: int
) -> tuple[dict[tuple[int, int], bytearray], int]:
    """Records and their stamps, by space and by hash shifted right. Also returns how many."""

def unpack(blob: bytes, space: int, lost_up_to: int, rows: dict[int, Record | bytes]) -> None:
    """Add each to `rows` under its hash, as a record whose value is zeros.

    Only the name is given if its stamp is not above `lost_up_to`, or if the hash is there already.
    """
