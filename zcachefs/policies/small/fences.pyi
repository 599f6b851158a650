from array import array

def build(firsts: array[int]) -> bytes:
    """From each page's first hash."""

def pages_of(fences: bytes, low: int, high: int) -> range:
    """The pages that may hold a hash from `low` to `high`: for one hash, nearly always one."""
