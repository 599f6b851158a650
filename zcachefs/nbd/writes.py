"""Writing through to the origin, and doing that on the event loop where it needs no wait.

A write to a local origin only goes to the kernel's memory, which takes far less than waking a
thread. Once that memory is full the kernel holds writers up, so a slow write sends the next ones to
threads.
"""

from time import monotonic

from zcachefs.cache.copies import Copies
from zcachefs.concurrency import blocking
from zcachefs.concurrency.claims import Claims
from zcachefs.nbd.access import Access
from zcachefs.nbd.blocks import Blocks
from zcachefs.nbd.intents import Intents
from zcachefs.nbd.origin import BLOCK_BYTES, Origin, blocks_of

_SLOW_SECONDS = 0.01
_LOOP_SHARE = 0.05
"""Of the loop's time, at most, goes to slow writes."""


class Writes:
    def __init__(
        self,
        copies: Copies,
        blocks: Blocks,
        intents: Intents,
        origin: Origin,
        claims: Claims[Access],
        around: bool,
    ) -> None:
        self._copies = copies
        self._blocks = blocks
        self._intents = intents
        self._origin = origin
        self._claims = claims
        self._around = around
        asks_admission = not around and copies.cache.engine.admission is not None
        self._may_be_quick = origin.is_buffered and not (origin.read_only or asks_admission)
        self._slow_until = 0.0

    def write(self, offset: int, data: bytes, is_scan: bool) -> None:
        """For one who has claimed its blocks, and whom the intents cover."""
        blocks, length, kept_bytes = self._blocks, len(data), 0
        blocks.drop(offset, length)
        era, started = blocks.trust.era, monotonic()
        self._origin.write(offset, data)
        if (seconds := monotonic() - started) > _SLOW_SECONDS:
            self._slow_until = max(self._slow_until, started + seconds / _LOOP_SHARE)
        if not self._around and (not is_scan or self._copies.claim_free_space(length)):
            kept_bytes = blocks.keep(offset, data, era)
        if kept_bytes < length:
            self._copies.count_unkept(length - kept_bytes)

    def write_now(self, offset: int, data: bytes, is_scan: bool) -> bool:
        """On the loop. False if it must be made again, where it may wait."""
        length, claims = len(data), self._claims
        if not self._may_be_quick or (offset | length) % BLOCK_BYTES:
            return False
        if monotonic() < self._slow_until:
            return False
        if claims.held and not claims.is_free(Access(blocks_of(offset, length), True)):
            return False
        if not self._intents.try_writing(offset, length):
            return False
        before = blocking.ban(blocking.NO_WAITING)
        try:
            self.write(offset, data, is_scan)
        except (blocking.WouldBlock, OSError):
            return False
        finally:
            blocking.ban(before)
        return True
