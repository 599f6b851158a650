"""The origin as the clients see it: reads from the cache where it can, writes through."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import trio

from zcachefs.cache.copies import MOST_NUMBERED, Copies
from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency.claims import Claims
from zcachefs.nbd.access import Access
from zcachefs.nbd.blocks import Blocks
from zcachefs.nbd.comparison import matching
from zcachefs.nbd.origin import BLOCK_BYTES, Extent, Origin, blocks_of
from zcachefs.nbd.upkeep import Upkeep
from zcachefs.nbd.writes import Writes
from zcachefs.text.units import MIB

Result = TypeVar("Result")

_THREADS = 128
_ZEROING_BYTES = 32 * MIB
_ZEROS = bytes(MIB)


class Export:
    def __init__(
        self,
        cache: Namespace,
        origin: Origin,
        write_around: bool = False,
        discard: bool = False,
        cutoff_bytes: int | None = None,
    ) -> None:
        self._origin = origin
        self._claims = Claims(Access.conflicts_with)
        self._threads = trio.CapacityLimiter(_THREADS)  # A slow origin starves no other front.
        self._copies = Copies(cache, numbered=origin.size_bytes <= MOST_NUMBERED * BLOCK_BYTES)
        self.size_bytes = origin.size_bytes
        self.read_only = origin.read_only
        self.watch = origin.watch
        self.blocks = Blocks(self._copies, origin.size_bytes, cutoff_bytes)
        self._upkeep = Upkeep(self._copies, self.blocks, origin, self._claims)
        self._upkeep.start(discard=discard)
        self._intents = self._upkeep.intents
        self.writes = Writes(
            self._copies, self.blocks, self._intents, origin, self._claims, write_around
        )
        self.run, self.close = self._upkeep.run, self._upkeep.close

    async def read(self, offset: int, length: int, is_scan: bool) -> bytes:
        async with self._claims.holding(Access(blocks_of(offset, length), writes=False)):
            return await self._on_a_thread(partial(self._read, offset, length, is_scan))

    async def write(self, offset: int, data: bytes, is_scan: bool) -> None:
        await self._change(offset, len(data), partial(self.writes.write, offset, data, is_scan))

    async def trim(self, offset: int, length: int) -> None:
        def trim() -> None:
            self.blocks.drop(offset, length)
            self._origin.trim(offset, length)

        await self._change(offset, length, trim)

    async def write_zeros(self, offset: int, length: int, may_trim: bool, fast: bool) -> bool:
        """False if it must be `fast`, and cannot."""

        def zero(at: int, size: int, fast: bool) -> bool:
            self.blocks.drop(at, size)
            is_done = self._origin.zero(at, size, may_trim=may_trim, fast=fast)
            for start in () if is_done or fast else range(at, at + size, len(_ZEROS)):
                self._origin.write(start, _ZEROS[: at + size - start])
            return is_done

        if await self._change(offset, length, partial(zero, offset, length, True)):
            return True
        for at in () if fast else range(offset, offset + length, _ZEROING_BYTES):
            size = min(_ZEROING_BYTES, offset + length - at)
            await self._change(at, size, partial(zero, at, size, False))
        return not fast

    async def extents(self, offset: int, length: int, most: int) -> list[Extent]:
        return await self._on_a_thread(partial(self._origin.extents, offset, length, most))

    async def flush(self) -> None:
        await self._on_a_thread(self._upkeep.flush)

    async def _change(self, offset: int, length: int, change: Callable[[], Result]) -> Result:
        access = Access(blocks_of(offset, length), writes=True)
        async with self._claims.holding(access), self._intents.writing(offset, length):
            return await self._on_a_thread(change)

    async def _on_a_thread(self, function: Callable[[], Result]) -> Result:
        return await trio.to_thread.run_sync(function, limiter=self._threads)

    def _read(self, offset: int, length: int, is_scan: bool) -> bytes:
        """One read of the origin spans all that is missing."""
        blocks, trust = blocks_of(offset, length), self.blocks.trust
        is_watched = self.watch.look()
        era, is_trusted = trust.era, is_watched and trust.extends_to(offset, length)
        cached = {} if trust.is_void else self.blocks.values(blocks)
        held = cached if is_trusted else {}
        missing = [block for block in blocks if block not in held]
        fetched = range(missing[0], missing[-1] + 1) if missing else range(blocks.stop, blocks.stop)
        start, data = fetched.start * BLOCK_BYTES, b""
        if missing:
            end = min(fetched.stop * BLOCK_BYTES, self.size_bytes)
            data = self._origin.read(start, end - start)
            self._copies.count_fetched(len(data), len(missing))
            if not is_scan or self._copies.claim_free_space(len(data)):
                # A doubted block that is right is not written to the flash again.
                right = held if is_trusted else matching(cached, start, data)
                self.blocks.keep(start, data, era, right)
        self._copies.count_cached((len(blocks) - len(fetched)) * BLOCK_BYTES, len(held))
        before = [held[block] for block in range(blocks.start, fetched.start)]
        after = [held[block] for block in range(fetched.stop, blocks.stop)]
        return b"".join([*before, data, *after])[offset % BLOCK_BYTES :][:length]
