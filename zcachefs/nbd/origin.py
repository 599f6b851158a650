"""What the export needs of the disk behind it."""

from collections.abc import Callable
from typing import Protocol

BLOCK_BYTES = 4096
"""What is cached, fetched and locked as one."""

Extent = tuple[int, int]
"""A length and a state, as `base:allocation` has them."""
DATA, HOLE = 0, 3


def blocks_of(offset: int, length: int) -> range:
    return range(offset // BLOCK_BYTES, -(-(offset + length) // BLOCK_BYTES))


class LostWrites(OSError):
    """A flush has found that writes before a break did not last."""


class Origin(Protocol):
    """Any thread may call it. Failures are `OSError`, and `ConnectionError` if it is away."""

    name: str
    size_bytes: int
    read_only: bool
    is_buffered: bool
    """A write of whole blocks only goes to memory, unless that is full."""
    late_write_seconds: float
    """For so long after a break or our own death, a write that was under way may still land."""
    on_break: Callable[[], None]
    """Called when it was lost, and with it perhaps the writes since the last flush."""

    @property
    def identity(self) -> str | None:
        """None if it cannot be known again."""

    @property
    def changed_ns(self) -> int:
        """0 if it keeps no such time."""

    def read(self, offset: int, length: int) -> bytes:
        """From the start of a block to the end of one, or of the origin."""

    def write(self, offset: int, data: bytes) -> None: ...

    def trim(self, offset: int, length: int) -> None: ...

    def zero(self, offset: int, length: int, *, may_trim: bool, fast: bool) -> bool:
        """False if that needs a write of zeros, or with `fast`, may take as long as one."""

    def extents(self, offset: int, length: int, most: int) -> list[Extent]:
        """At least one, and none beyond the length."""

    def flush(self, *, with_times: bool = False) -> None: ...

    def hurry(self) -> None:
        """The service is stopping, so nothing is to wait long for it."""

    def close(self) -> None: ...
