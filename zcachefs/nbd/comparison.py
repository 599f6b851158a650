"""Compares cached blocks with the origin, a step at a time."""

from zcachefs.cache.copies import Copies
from zcachefs.nbd.origin import BLOCK_BYTES, Origin, Read, blocks_of

_STEP_BLOCKS = 256


def next_step(copies: Copies, origin: Origin, start_bytes: int, stop_bytes: int) -> range | None:
    """Return some blocks of that range, from the first that may be cached. None if none is."""
    stop = min(stop_bytes // BLOCK_BYTES, blocks_of(0, origin.size_bytes).stop)
    for block in copies.numbers_in(start_bytes // BLOCK_BYTES, stop, 1):
        return range(block, min(block + _STEP_BLOCKS, stop))
    return None


def confirmed(values: dict[int, bytes], read: Read, size_bytes: int) -> set[int]:
    """Return the blocks whose cached values equal the origin of that size, with one read."""
    if not values:
        return set()
    start = min(values) * BLOCK_BYTES
    end = min((max(values) + 1) * BLOCK_BYTES, size_bytes)
    return matching(values, start, read(start, end - start))


def matching(values: dict[int, bytes], offset: int, truth: bytes) -> set[int]:
    """Return the blocks whose cached values equal `truth`, which has them all from `offset` on."""
    places = ((block, block * BLOCK_BYTES - offset) for block in values)
    return {block for block, at in places if values[block].startswith(truth[at : at + BLOCK_BYTES])}
