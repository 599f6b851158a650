"""Locks on whatever can conflict, such as ranges or names, granted in the order asked."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import trio

Wish = TypeVar("Wish")


@dataclass(eq=False, slots=True)
class _Claim(Generic[Wish]):
    wishes: tuple[Wish, ...]
    released: trio.Event = field(default_factory=trio.Event)


class Claims(Generic[Wish]):
    def __init__(
        self, conflict: Callable[[Wish, Wish], bool], patience_seconds: float = math.inf
    ) -> None:
        """`conflict` may change its answer while a claim waits, so it is asked after each wait.

        A claim that has waited so long for one other gives up its place until that is released.
        Otherwise all that conflicts with it would wait for something that hangs.
        """
        self._conflict = conflict
        self._patience_seconds = patience_seconds
        self.held: list[_Claim[Wish]] = []
        """With those that wait, in the order asked."""

    def is_free(self, wish: Wish) -> bool:
        """Whether `holding` would not wait."""
        return self._obstacle(_Claim((wish,))) is None

    @asynccontextmanager
    async def holding(
        self, *wishes: Wish, wait_aside: Callable[[trio.Event], Awaitable[None]] = trio.Event.wait
    ) -> AsyncIterator[None]:
        """All at once, so no two claims wait for each other."""
        while True:
            claim = _Claim(wishes)
            self.held.append(claim)
            try:
                while obstacle := self._obstacle(claim):
                    with trio.move_on_after(self._patience_seconds) as patience:
                        await obstacle.released.wait()
                    if patience.cancelled_caught:
                        break
                else:
                    yield
                    return
            finally:
                self.held.remove(claim)
                claim.released.set()
            await wait_aside(obstacle.released)

    def _obstacle(self, claim: _Claim[Wish]) -> _Claim[Wish] | None:
        for earlier in self.held:
            if earlier is claim:
                break
            for theirs in earlier.wishes:
                for ours in claim.wishes:
                    if self._conflict(theirs, ours):
                        return earlier
        return None
