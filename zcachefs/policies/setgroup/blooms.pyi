from zcachefs.policies.records import Record

def build(records: list[Record], size: int) -> bytearray: ...
def holders(blooms: bytes, first: int, count: int, size: int, key_hash: int) -> list[int]:
    """Which of `count` filters from `first` on may hold the key; all, if they are not there."""
