from collections.abc import Callable

SECOND: int

class Sequence:
    last: int
    def __init__(self, clock: Callable[[], float]) -> None: ...
    def take(self, count: int = 1) -> int:
        """The first of `count` new, consecutive numbers. Atomic."""
