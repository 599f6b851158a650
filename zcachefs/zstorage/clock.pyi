from collections.abc import Callable

class Clock:
    on_step: Callable[[bytes], None] | None
    """Given the state whenever the wall clock has stepped. It must be compiled."""
    undated_version: int
    """The versions below this one were written before a reboot that left the wall clock behind."""
    def __init__(self, wall: Callable[[], float] | None) -> None:
        """None is the system's."""
    @property
    def wall(self) -> Callable[[], float]:
        """For times that people see."""
    def __call__(self) -> float: ...
    def now(self) -> float: ...
    def now_ms(self) -> int: ...
    def has_expired(self, expires_ms: int, version: int) -> bool:
        """Tell whether what was written under that version has. An expiry of 0 is none."""
    @property
    def is_same_boot(self) -> bool:
        """The machine has not rebooted since the state that was restored."""
    @property
    def has_lost_count(self) -> bool:
        """It has, and the wall clock is behind that state. Ask before the first reading."""
    def steady(self) -> float:
        """Seconds from some start, without the steps: for how long something takes."""
    def state(self) -> bytes:
        """As of the last reading."""
    def restore(self, state: bytes) -> None: ...
