"""The origin as the clients see it: reads from the cache where it can, writes through."""

import logging
from collections.abc import Callable
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import trio

from zcachefs.cache.copies import Copies
from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency.claims import Claims
from zcachefs.errors import DeviceError
from zcachefs.nbd.blocks import BLOCK_BYTES, Blocks, blocks_of, key_of
from zcachefs.nbd.intents import RANGE_BYTES, Intents
from zcachefs.nbd.origin import Origin

log = logging.getLogger("zcachefs")

_STEP_BYTES = 32 * RANGE_BYTES
_THREADS = 32


class _Access(NamedTuple):
    blocks: range
    writes: bool

    def conflicts_with(self, other: "_Access") -> bool:
        overlaps = self.blocks.start < other.blocks.stop and other.blocks.start < self.blocks.stop
        return overlaps and (self.writes or other.writes)


class Export:
    """A read that fills the cache excludes overlapping writes, so it never leaves an old block."""

    def __init__(self, cache: Namespace, origin: Origin, write_around: bool, discard: bool) -> None:
        self._cache = cache
        self._origin = origin
        self._write_around = write_around
        self._claims = Claims(_Access.conflicts_with)
        self._threads = trio.CapacityLimiter(_THREADS)  # A slow origin starves no other front.
        self._copies = Copies(cache)
        self._folder = self._copies.folder
        self._intents = Intents(self._copies, origin)
        self.size_bytes = origin.size_bytes
        self.read_only = origin.read_only
        self.blocks = Blocks(self._copies)
        doubted = None if discard else self._intents.doubted_ranges()
        if doubted is None:
            self._copies.start_cold(origin.path)
        for number in doubted or ():
            self._verify(number)
        self._intents.begin()

    async def read(self, offset: int, length: int, keep: bool) -> bytes:
        async with self._claims.holding(_Access(blocks_of(offset, length), writes=False)):
            return await trio.to_thread.run_sync(
                self._read, offset, length, keep, limiter=self._threads
            )

    async def prefetch(self, offset: int, length: int) -> None:
        for at in range(offset, offset + length, RANGE_BYTES):
            await self.read(at, min(RANGE_BYTES, offset + length - at), True)

    async def write(self, offset: int, data: bytes, keep: bool) -> None:
        def write(at: int, length: int) -> None:
            piece = memoryview(data)[at - offset :][:length]
            self._origin.write(at, piece)
            if keep and not self._write_around:
                self._keep(at, piece)

        await self._change(offset, len(data), write)

    async def trim(self, offset: int, length: int) -> None:
        await self._change(offset, length, self._origin.trim)

    async def write_zeros(self, offset: int, length: int, may_trim: bool) -> None:
        def zero(at: int, length: int) -> None:
            if not (may_trim and self._origin.trim(at, length)):
                self._origin.write_zeros(at, length)

        await self._change(offset, length, zero)

    async def flush(self) -> None:
        await trio.to_thread.run_sync(self._flush, limiter=self._threads)

    async def settle_when_quiet(self) -> None:
        while True:
            await trio.sleep(1)
            if not self._intents.is_settled:
                await trio.to_thread.run_sync(self._settle, False)

    def close(self) -> None:
        self._settle(True)

    async def _change(self, offset: int, length: int, change: Callable[[int, int], object]) -> None:
        def step(at: int, length: int) -> None:
            with self._intents.writing(at, length):
                for block in blocks_of(at, length):
                    self._cache.unlink(self._folder, key_of(block))
                change(at, length)

        for at in range(offset, offset + length, _STEP_BYTES):
            size = min(_STEP_BYTES, offset + length - at)
            async with self._claims.holding(_Access(blocks_of(at, size), writes=True)):
                await trio.to_thread.run_sync(step, at, size, limiter=self._threads)

    def _read(self, offset: int, length: int, keep: bool) -> bytes:
        blocks, parts = blocks_of(offset, length), []
        records = self._cache.get_each(self._folder, [key_of(block) for block in blocks])
        found = {block: each.value for block, each in zip(blocks, records, strict=True) if each}
        for is_cached, group in groupby(blocks, found.__contains__):
            run = list(group)
            if is_cached:
                parts += [found[block] for block in run]
                self._copies.count_cached(sum(len(found[block]) for block in run))
                continue
            start = run[0] * BLOCK_BYTES
            parts.append(
                self._origin.read(start, min(len(run) * BLOCK_BYTES, self.size_bytes - start))
            )
            self._copies.count_fetched(len(parts[-1]))
            if keep:
                self._keep(start, memoryview(parts[-1]))
        return b"".join(parts)[offset % BLOCK_BYTES :][:length]

    def _keep(self, offset: int, data: memoryview) -> None:
        """The whole blocks among it."""
        for at in range(-offset % BLOCK_BYTES, len(data), BLOCK_BYTES):
            value = bytes(data[at : at + BLOCK_BYTES])
            if len(value) == BLOCK_BYTES or offset + len(data) == self.size_bytes:
                self._copies.keep(key_of((offset + at) // BLOCK_BYTES), value)

    def _verify(self, number: int) -> None:
        """Compare a range's cached blocks with the origin, and remove those that may differ."""
        start, truth = number * RANGE_BYTES, None
        length = min(RANGE_BYTES, self.size_bytes - start)
        for block in blocks_of(start, length):
            record = self._cache.peek(self._folder, key_of(block), BLOCK_BYTES)
            if record and truth is None:
                truth = b""
                with suppress(OSError):
                    truth = self._origin.read(start, length)
            at = block * BLOCK_BYTES - start
            if not (record and truth and record.value == truth[at : at + BLOCK_BYTES]):
                self._cache.unlink(self._folder, key_of(block))

    def _flush(self) -> None:
        try:
            self._origin.flush()
        except OSError:
            self._cache.clear(self._folder)  # Writes that we cached may never reach the origin.
            raise

    def _settle(self, everything: bool) -> None:
        try:
            self._intents.settle(everything=everything)
        except OSError as error:
            log.warning("cannot settle the writes to %s: %s", self._origin.path, error)
            with suppress(DeviceError):
                self._cache.clear(self._folder)
