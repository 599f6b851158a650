LAST_HASH: int

def part_of(key_hash: int, part_count: int) -> int: ...
def hashes_of(part: int, part_count: int) -> tuple[int, int]:
    """Its lowest and its highest."""
