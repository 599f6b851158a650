"""What the export needs of the disk behind it."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from hashlib import sha256
from typing import Protocol

BLOCK_BYTES = 4096
"""What is cached, fetched and locked as one."""

Extent = tuple[int, int]
"""A length and a state, as `base:allocation` has them."""
DATA, HOLE = 0, 3
Read = Callable[[int, int], bytes]
"""It takes an offset and a length."""


def blocks_of(offset: int, length: int) -> range:
    return range(offset // BLOCK_BYTES, -(-(offset + length) // BLOCK_BYTES))


def vouched_identity(label: str, size_bytes: int) -> str:
    """Return the identity of a disk that the user has named with `--origin-id`, wherever it is.

    It says "remote" because the notes of released versions do.
    """
    return f"remote {size_bytes} {sha256(os.fsencode(label)).hexdigest()}"


class LostWrites(OSError):
    """A flush has found that writes before a break did not last."""


class Watch:
    """Tells of writes to the origin by anything else. Any thread may call it.

    This base class sees none, which is all that the NBD protocol allows for a remote origin.
    """

    def __init__(self) -> None:
        self.on_change: Callable[[], None] = lambda: None
        """It is called when any block may have changed, on whichever thread noticed."""
        self.blind_spells = 0
        """This grows whenever a write of our own may have hidden another's."""
        self.audited_spells = 0
        """So many of them are known to have hidden none."""

    @property
    def is_disturbed(self) -> bool:
        """Whether the origin may still be changing, so that a comparison would prove nothing."""
        return False

    def glance(self) -> bool:
        """Check for a change without waiting. If this is False, `look` must come before a hit."""
        return True

    def look(self) -> bool:
        """Check for a change, which may wait. If this is False, the read must go to the origin.

        It raises `OSError` if the origin cannot be used.
        """
        return True

    def poll(self) -> None:
        """Also make the checks that are too slow for every read. Call it every second."""

    def note_difference(self) -> None:
        """A block was found to differ, though no change was seen."""
        self.on_change()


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
    def watch(self) -> Watch: ...

    @property
    def hides_changes(self) -> bool:
        """Whether nothing shows a write between two runs, and nobody has vouched for it."""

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

    def reading_afresh(self) -> AbstractContextManager[Read]:
        """Give a function like `read` that gets past what the kernel remembers of the origin."""

    def hurry(self) -> None:
        """The service is stopping, so nothing is to wait long for it."""

    def close(self) -> None: ...
