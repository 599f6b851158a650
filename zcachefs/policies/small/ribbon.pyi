from array import array

from zcachefs.policies.small.steps import Steps

def build(hashes: array[int], bits: int, seed: int) -> Steps[bytes]: ...
def may_hold(ribbon: bytes, key_hash: int) -> bool: ...
def first_holder(ribbons: tuple[bytes, ...], key_hash: int, start: int) -> int:
    """The first from `start` on that may hold the key, or -1."""
