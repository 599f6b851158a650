from collections.abc import Callable

SECOND: int

class Sequence:
    last: int
    on_era: Callable[[bytes], None] | None
    """Given the state whenever an era begins. It must be compiled."""
    def __init__(self, wall: Callable[[], float]) -> None: ...
    def take(self, count: int = 1) -> int:
        """The first of `count` new, consecutive numbers. Atomic."""
    def time_ns(self, number: int) -> int:
        """The wall clock's second when it was taken; the nanoseconds only tell numbers apart."""
    def state(self) -> bytes: ...
    def restore(self, state: bytes) -> None: ...
