"""Byte ranges, and the blocks that a cache keeps them in."""

from collections.abc import Iterator

from zcachefs.replay.requests import Request
from zcachefs.text.units import KIB, format_size

SECTOR_BYTES = 512
DISK_BLOCK_BYTES = 4 * KIB
OBJECT_BLOCK_BYTES = 64 * KIB
_MOST_BLOCKS = 1 << 19


def count_blocks(start: int, end: int, block_bytes: int) -> int:
    """Count the blocks that a range touches, and refuse one that would take minutes to replay."""
    count = (end - 1) // block_bytes - start // block_bytes + 1
    if count >= _MOST_BLOCKS:
        raise ValueError(
            f"a length of {format_size(end - start)} is {count:,} blocks, too many for one "
            "request; check its unit, or give larger blocks with --object-size"
        )
    return count


def disk_requests(
    time: float, operation: int, volume: bytes, start: int, end: int, ttl: float, block_bytes: int
) -> Iterator[Request]:
    """Make a request of each block that a range of a volume touches."""
    for number in range(start // block_bytes, (end - 1) // block_bytes + 1):
        base = number * block_bytes
        first = start - base if start > base else 0
        last = end - base if end - base < block_bytes else block_bytes
        yield time, operation, b"%b%d" % (volume, number), block_bytes, ttl, first, last


def blocks_of(
    key: bytes, size_bytes: int, start: int, end: int, block_bytes: int
) -> list[tuple[bytes, int, int, int]]:
    """List the blocks of an object that a range touches, or for an empty range the one it is in.

    Each has a key, a size, and the start and end of the range within it.
    """
    if end <= size_bytes <= block_bytes:
        return [(key, size_bytes, start, end)]
    return [
        (
            b"%b\0%d" % (key, base // block_bytes) if base else key,
            min(size_bytes - base, block_bytes),
            max(start - base, 0),
            min(end - base, block_bytes),
        )
        for base in range(start - start % block_bytes, max(end, start + 1), block_bytes)
    ]


def sent_range(size_bytes: int, first: int, last: int, body_bytes: int) -> tuple[int, int]:
    """Work out the start and end of what an HTTP answer held. Any argument may be -1, for unknown.

    `first` and `last` are the bytes asked for. Clients ask beyond the end, and hang up early.
    """
    start = max(first, 0)
    if 0 <= last < first:
        raise ValueError(f"the range from {first} to {last} runs backwards")
    ends = [size_bytes] * (size_bytes >= 0) + [start + body_bytes] * (body_bytes >= 0)
    ends += [last + 1] * (first >= 0 and last >= 0)
    if not ends:
        raise ValueError("it gives neither a size nor the end of a range")
    return min(start, *ends), min(ends)
