"""Locks on whatever can conflict, such as ranges or names, granted in the order asked."""

from collections.abc import AsyncIterator, Callable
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
    def __init__(self, conflict: Callable[[Wish, Wish], bool]) -> None:
        """Its answer may change while a claim waits, so it is asked again after each wait."""
        self._conflict = conflict
        self._claims: list[_Claim[Wish]] = []

    def is_free(self, wish: Wish) -> bool:
        """Whether `holding` would not wait."""
        return self._obstacle(_Claim((wish,))) is None

    @asynccontextmanager
    async def holding(self, *wishes: Wish) -> AsyncIterator[None]:
        """All at once, so no two claims wait for each other."""
        claim = _Claim(wishes)
        self._claims.append(claim)
        try:
            while obstacle := self._obstacle(claim):
                await obstacle.released.wait()
            yield
        finally:
            self._claims.remove(claim)
            claim.released.set()

    def _obstacle(self, claim: _Claim[Wish]) -> _Claim[Wish] | None:
        for earlier in self._claims:
            if earlier is claim:
                break
            for theirs in earlier.wishes:
                for ours in claim.wishes:
                    if self._conflict(theirs, ours):
                        return earlier
        return None
