"""Keeps the cached blocks in step with the origin: across restarts, changes and failures."""

import math
import time
from contextlib import suppress

import trio

from zcachefs.cache.copies import Copies
from zcachefs.concurrency.claims import Claims
from zcachefs.errors import DeviceError, start_error
from zcachefs.nbd.access import Access
from zcachefs.nbd.audit import Audit
from zcachefs.nbd.blocks import Blocks
from zcachefs.nbd.comparison import confirmed, next_step
from zcachefs.nbd.intents import Intents
from zcachefs.nbd.origin import BLOCK_BYTES, LostWrites, Origin
from zcachefs.nbd.ranges import Ranges
from zcachefs.nbd.trust import Doubt
from zcachefs.text.warnings import Warnings

_START_SECONDS = 10
"""A start compares for so long, and leaves the rest to be done beside the clients."""
_SECONDS_A_SETTLING = 3
_MOST_UNORDERED_BYTES = 2 << 30
"""The most doubt that is compared where the blocks' keys are not ordered, as in a cache of the
first release: there each possible block must be looked for."""


class Upkeep:
    def __init__(
        self, copies: Copies, blocks: Blocks, origin: Origin, claims: Claims[Access]
    ) -> None:
        self._copies = copies
        self._blocks = blocks
        self._trust = blocks.trust
        self._origin = origin
        self._claims = claims
        self._warnings = Warnings()
        self._doubts_again_at = math.inf
        self._flush_error: OSError | None = None
        """The next client's flush gets it, since the origin tells only the first who asks."""
        self.intents = Intents(copies, origin)

    def start(self, *, discard: bool) -> None:
        if not self.intents.recall() or discard or not self._can_compare(self.intents.noted):
            try:
                self._copies.start_cold(self._origin.name)
            except DeviceError:
                self._trust.void()
        self._doubt()
        self._origin.on_break = self._note_break
        self._origin.watch.on_change = self._note_change
        self._origin.watch.poll()
        doubt, deadline = self._trust.doubt, time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline and (blocks := self._next_doubted(doubt)):
            self._verify(doubt, blocks)
        if not self._trust.is_void:
            try:
                self.intents.begin(is_doubting=not self._is_sure())
            except OSError as error:
                raise start_error(f"cannot flush origin {self._origin.name}", error) from None

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._restore)
            nursery.start_soon(self._settle)
            nursery.start_soon(Audit(self._copies, self._blocks, self._origin, self._claims).run)
            nursery.start_soon(self._poll)
            try:
                await trio.sleep_forever()
            finally:
                self._origin.hurry()

    def flush(self) -> None:
        try:
            self._origin.flush()
        except OSError as error:
            self._note_failed_flush(error)
            self._flush_error = error
        failure, self._flush_error = self._flush_error, None
        if failure:
            raise failure

    def close(self) -> None:
        """Whatever is still in doubt stays noted, for the next start."""
        try:
            self.intents.close(self._is_sure)
        except OSError as error:
            self._note_failed_flush(error)
        if self._trust.is_void and self._origin.identity is not None:
            self._clear()

    async def _restore(self) -> None:
        while True:
            if self._trust.is_void:
                await trio.to_thread.run_sync(self._clear)
            if not (self.intents.is_saved or self._trust.is_void):
                await self.intents.mend()
            if (due := self._doubts_again_at) < time.monotonic():
                self._trust.withdraw_from(self.intents.noted)
                if due == self._doubts_again_at:
                    self._doubts_again_at = math.inf
            while blocks := self._next_doubted(doubt := self._trust.doubt):
                async with self._claims.holding(Access(blocks, writes=False)):
                    await trio.to_thread.run_sync(self._verify, doubt, blocks)
            await trio.sleep(1)

    async def _poll(self) -> None:
        while True:
            await trio.sleep(1)
            # A network file system that hangs must not hold up a stop.
            await trio.to_thread.run_sync(self._origin.watch.poll, abandon_on_cancel=True)
            await self.intents.save_change()

    async def _settle(self) -> None:
        while True:
            await trio.sleep(_SECONDS_A_SETTLING)
            try:
                await self.intents.settle(self._is_sure)
            except OSError as error:
                self._note_failed_flush(error)

    def _is_sure(self) -> bool:
        return self._doubts_again_at == math.inf and self._trust.is_whole

    def _can_compare(self, ranges: Ranges) -> bool:
        return self._copies.is_ordered or ranges.size_bytes <= _MOST_UNORDERED_BYTES

    def _doubt(self) -> None:
        """What is noted; and once more, if a write may yet land there."""
        self._trust.withdraw_from(noted := self.intents.noted)
        if noted.numbers and (seconds := self._origin.late_write_seconds):
            self._doubts_again_at = time.monotonic() + seconds

    def _clear(self) -> None:
        era = self._trust.era
        with suppress(DeviceError):
            self._copies.clear()
            self._trust.note_cleared(era)

    def _next_doubted(self, doubt: Doubt) -> range | None:
        """Some blocks, of which the first is cached."""
        if self._trust.is_void or self._origin.watch.is_disturbed:
            return None
        for span in () if doubt.is_over else doubt.ranges.spans():
            start = max(span.start, doubt.verified_bytes)
            if blocks := next_step(self._copies, self._origin, start, span.stop):
                return blocks
        doubt.is_over = True
        return None

    def _verify(self, doubt: Doubt, blocks: range) -> None:
        """Remove those that differ from the origin, or cannot be compared with it."""
        candidates = self._copies.numbers_in(blocks.start, blocks.stop, len(blocks))
        values, right = self._blocks.values(candidates), set[int]()
        with suppress(OSError):
            right = confirmed(values, self._origin.read, self._origin.size_bytes)
        for block in candidates:
            if block not in right:
                self._blocks.drop(block * BLOCK_BYTES, BLOCK_BYTES)
        doubt.verified_bytes = blocks.stop * BLOCK_BYTES

    def _note_break(self) -> None:
        if self._origin.identity is None or not self._can_compare(self.intents.noted):
            self._trust.void()
        self._doubt()

    def _note_change(self) -> None:
        """Doubt every block, since something else has written the origin, or may have."""
        if self._trust.is_whole:
            message = f"something else may have written {self._origin.name}; comparing its blocks"
            self._warnings.warn("change", message)
        self._trust.withdraw_from(everything := self.intents.everything())
        if not self._can_compare(everything):
            self._trust.void()
        self.intents.note_change()

    def _note_failed_flush(self, error: OSError) -> None:
        self._warnings.warn("flush", f"cannot flush {self._origin.name}: {error}")
        if not isinstance(error, ConnectionError):
            self._flush_error = error
        if not isinstance(error, ConnectionError | LostWrites):  # Those come with a break.
            self._trust.void()  # What reads back from its memory may never reach the disk.
