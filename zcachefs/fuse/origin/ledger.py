"""Which checks with the origin still stand, and the few numbers that say so across restarts.

Removals of records are durable only at the next barrier, and a local origin loses its own last
writes in a power cut. So before the first change the ledger durably notes that changes are under
way, and it takes that back once they have paused and both sides are flushed. A start that finds the
note begins a new *era*, in which every name is checked once more.
"""

import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import NamedTuple

import trio

from zcachefs.cache.copies import Copies
from zcachefs.concurrency.offload import call
from zcachefs.errors import DeviceError

_QUIET_SECONDS = 3.0


class Check(NamedTuple):
    """Taken before the origin is asked."""

    era: int
    links_era: int
    at_ms: int


UNCHECKED = Check(0, 0, 0)


def _unused() -> int:
    """Random, since a crash may have lost the last one."""
    return int.from_bytes(os.urandom(4)) or 1


@dataclass(slots=True)
class _State:
    epoch: int = field(default_factory=_unused)
    """Part of every key, so a new one empties the cache."""
    era: int = field(default_factory=_unused)
    links_era: int = 0
    """Ends with each change to a file that has several names, since we do not know the others."""
    generation: int = 0
    """Part of each new token. It ends when a directory leaves its name other than empty."""
    is_changing: bool = False

    def __post_init__(self) -> None:
        if (self.epoch | self.era | self.links_era | self.generation) >> 32:
            raise ValueError("the ledger's numbers do not fit a record")


class Ledger:
    def __init__(
        self, copies: Copies, identity: str, path: str, revalidate_seconds: float, discard: bool
    ) -> None:
        self._copies = copies
        self._identity = identity
        self._now_ms = copies.cache.now_ms
        self.revalidate_seconds = revalidate_seconds
        saved = None if discard else copies.recall(identity, _State)
        self.state = state = saved or _State()
        if saved is None:
            with suppress(DeviceError):
                copies.start_cold(path)
        if saved is None or state.is_changing:
            state.era, state.is_changing = _unused(), False
            self._save(asdict(state))
        self._is_noted = False
        self._noting = trio.Lock()
        self.under_way = self.begun = 0
        """Counts of changes."""
        self._has_begun = trio.Event()

    def now(self) -> Check:
        return Check(self.state.era, self.state.links_era, self._now_ms())

    def stands(self, check: Check, is_linked: bool = False) -> bool:
        """Whether only a change at the origin itself could have outdated it."""
        state = self.state
        return check.era == state.era and (not is_linked or check.links_era == state.links_era)

    def seconds_left(self, check: Check, is_linked: bool = False) -> float:
        """For which it is trusted; 0 if it is not."""
        seconds = self.revalidate_seconds
        if not (seconds and self.stands(check, is_linked)):
            return 0
        if seconds == math.inf:
            return seconds
        age_seconds = (self._now_ms() - check.at_ms) / 1000
        return seconds - age_seconds if 0 <= age_seconds < seconds else 0

    def end_links_era(self) -> None:
        self.state.links_era = (self.state.links_era + 1) % (1 << 32)

    def end_era(self) -> None:
        self.state.era = _unused()

    async def end_generation(self) -> None:
        """Durably, with every removal so far: two names must never come back with one token."""
        self.state.generation += 1
        await self._note()

    async def end_epoch(self) -> None:
        self.state.epoch = _unused()
        await self._note()

    @asynccontextmanager
    async def changing(self) -> AsyncIterator[None]:
        self.under_way += 1
        self.begun += 1
        self._has_begun.set()
        try:
            if not self._is_noted:
                async with self._noting:
                    if not self._is_noted:
                        self.state.is_changing = True
                        await call(partial(self._save, asdict(self.state)))
                        self._is_noted = True
            yield
        finally:
            self.under_way -= 1

    async def settle_when_quiet(self, flush_origin: Callable[[], Awaitable[None]]) -> None:
        while True:
            await self._has_begun.wait()
            self._has_begun, begun = trio.Event(), self.begun
            await trio.sleep(_QUIET_SECONDS)
            if begun == self.begun and not await self.settle(flush_origin):
                self._has_begun.set()

    async def settle(self, flush_origin: Callable[[], Awaitable[None]]) -> bool:
        """False if a change comes in between, or the origin fails."""
        begun = self.begun
        if self.under_way:
            return False
        if self.state.is_changing:
            try:
                await flush_origin()
            except OSError:
                return False
            async with self._noting:
                if begun != self.begun:
                    return False
                self._is_noted = self.state.is_changing = False
                await call(partial(self._save, asdict(self.state)))
        return True

    async def _note(self) -> None:
        async with self._noting:
            await call(partial(self._save, asdict(self.state)))

    def _save(self, facts: dict[str, object]) -> None:
        with suppress(DeviceError):  # It joins the next barrier, and `Copies` has flagged them.
            self._copies.remember(self._identity, **facts)
