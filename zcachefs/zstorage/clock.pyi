from collections.abc import Callable

class Clock:
    on_step: Callable[[bytes], None] | None
    """Given the state whenever the wall clock has stepped. It must be compiled."""
    def __init__(self, wall: Callable[[], float] | None) -> None:
        """None is the system's."""
    @property
    def wall(self) -> Callable[[], float]:
        """For times that people see."""
    def __call__(self) -> float: ...
    def now(self) -> float: ...
    def now_ms(self) -> int: ...
    def steady(self) -> float:
        """Seconds from some start, without the steps: for how long something takes."""
    def state(self) -> bytes:
        """As of the last reading."""
    def restore(self, state: bytes) -> None: ...
