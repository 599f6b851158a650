"""Locks on ranges of blocks, granted in the order asked."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import trio


@dataclass(eq=False)
class _Claim:
    blocks: range
    exclusive: bool
    released: trio.Event = field(default_factory=trio.Event)

    def conflicts_with(self, other: "_Claim") -> bool:
        overlaps = self.blocks.start < other.blocks.stop and other.blocks.start < self.blocks.stop
        return overlaps and (self.exclusive or other.exclusive)


class RangeLocks:
    def __init__(self) -> None:
        self._claims: list[_Claim] = []

    @asynccontextmanager
    async def holding(self, blocks: range, *, exclusive: bool) -> AsyncIterator[None]:
        claim = _Claim(blocks, exclusive)
        earlier = [each for each in self._claims if each.conflicts_with(claim)]
        self._claims.append(claim)
        try:
            for each in earlier:
                await each.released.wait()
            yield
        finally:
            self._claims.remove(claim)
            claim.released.set()
