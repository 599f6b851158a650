"""Looks for another's write that our own writes may have hidden.

After a blind spell of the watch, every cached block is compared with the origin, slowly. The blocks
are served meanwhile, or a client that writes would never have a hit. The first that differs puts
them all in doubt.
"""

from contextlib import ExitStack, suppress
from time import monotonic

import trio

from zcachefs.cache.copies import Copies
from zcachefs.concurrency.claims import Claims
from zcachefs.nbd.access import Access
from zcachefs.nbd.blocks import Blocks
from zcachefs.nbd.comparison import confirmed, next_step
from zcachefs.nbd.origin import BLOCK_BYTES, Origin, Read

_SHARE = 0.05
"""An audit takes at most this share of the time."""
_DELAY_SECONDS = 1
"""By then a write that began in the blind spell has landed, and even a coarse clock has ticked."""


class Audit:
    def __init__(
        self, copies: Copies, blocks: Blocks, origin: Origin, claims: Claims[Access]
    ) -> None:
        self._copies = copies
        self._blocks = blocks
        self._origin = origin
        self._claims = claims

    async def run(self) -> None:
        watch = self._origin.watch
        while True:
            spells = watch.blind_spells
            await trio.sleep(_DELAY_SECONDS)
            with suppress(OSError):  # The origin has failed, so the audit is made again.
                if spells != watch.audited_spells and await self._passes():
                    watch.audited_spells = spells

    async def _passes(self) -> bool:
        """Return whether all blocks were found right. While any is in doubt, that comes first."""
        if not self._blocks.trust.is_whole:
            return False
        stack, afresh = ExitStack(), self._origin.reading_afresh()
        try:
            return await self._compare(await trio.to_thread.run_sync(stack.enter_context, afresh))
        finally:
            with trio.CancelScope(shield=True):  # Even a close may wait for a server.
                await trio.to_thread.run_sync(stack.close)

    async def _compare(self, read: Read) -> bool:
        origin, trust, at = self._origin, self._blocks.trust, 0
        while blocks := next_step(self._copies, origin, at, origin.size_bytes + BLOCK_BYTES):
            async with self._claims.holding(Access(blocks, writes=False)):
                started = monotonic()
                is_right = await trio.to_thread.run_sync(self._is_right, blocks, read)
            if not trust.is_whole:
                return False
            if not is_right:
                origin.watch.note_difference()
                return False
            at = blocks.stop * BLOCK_BYTES
            await trio.sleep((monotonic() - started) * (1 / _SHARE - 1))
        return True

    def _is_right(self, blocks: range, read: Read) -> bool:
        candidates = self._copies.numbers_in(blocks.start, blocks.stop, len(blocks))
        values = self._blocks.values_unused(candidates)
        return len(confirmed(values, read, self._origin.size_bytes)) == len(values)
