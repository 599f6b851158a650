"""Checksums of the unflushed writes to a remote origin, to tell whether its crash has lost them.

A broken connection does not show whether the server crashed. Failing the next flush every time
would take a file system down for a hiccup, and never failing it would hide a loss. So that
the checksums take bounded memory, the origin is flushed whenever there are many.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

from crc32c import crc32c

from zcachefs.nbd.origin import BLOCK_BYTES, blocks_of

_MOST_BLOCKS = 16384


class Written(NamedTuple):
    """A block's last write."""

    start: int
    stop: int
    checksum: int
    breaks: int
    """How often the connection had broken before it was sent."""


class Unflushed:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_block: dict[int, Written] = {}

    def forget(self, offset: int, length: int) -> None:
        """Before that changes."""
        blocks, known = blocks_of(offset, length), self._by_block
        with self._lock:
            for block in blocks if len(blocks) < len(known) else list(known):
                if block in blocks:
                    known.pop(block, None)

    def add(self, offset: int, data: bytes, breaks: int) -> None:
        with self._lock:
            for block in blocks_of(offset, len(data)):
                at = block * BLOCK_BYTES - offset
                part, start = data[max(at, 0) : at + BLOCK_BYTES], max(-at, 0)
                self._by_block[block] = Written(start, start + len(part), crc32c(part), breaks)

    @property
    def is_full(self) -> bool:
        return len(self._by_block) >= _MOST_BLOCKS

    def so_far(self) -> dict[int, Written]:
        with self._lock:
            return dict(self._by_block)

    def settle(
        self, flushed: dict[int, Written], breaks: int, read: Callable[[int], bytes]
    ) -> bool:
        """Forget those, after reading back any that a break has followed. False if one is lost."""
        is_intact = True
        for block, written in flushed.items():
            is_lost = (
                is_intact
                and written.breaks != breaks
                and crc32c(read(block)[written.start : written.stop]) != written.checksum
            )
            with self._lock:
                if self._by_block.get(block) is written:
                    del self._by_block[block]
                    is_intact &= not is_lost
        return is_intact
