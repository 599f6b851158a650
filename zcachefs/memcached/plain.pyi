from collections import deque
from collections.abc import Callable

from zcachefs.cache import Record
from zcachefs.memcached.items import Items

class Plain:
    """One connection's."""

    answered: int
    """How many keys of the first pending command."""
    def __init__(self, items: Items, send_chunked: Callable[[bytes, Record, bool], bool]) -> None:
        """That is given a key, its head and whether to send its token, and is false for a miss."""
    def answer(
        self,
        pending: deque[tuple[list[bytes], bytes | None, bytes | None]],
        out: bytearray,
        most_bytes: int,
    ) -> bool:
        """Take a row of sets, or of lookups for about `most_bytes`. False if neither comes first.

        An error is that of the command that is then the first. It stops at a chunked value, which
        `send_chunked` begins, and which must be sent before it goes on.
        """
