from collections import deque
from collections.abc import Callable

from zcachefs.cache import Record
from zcachefs.memcached.items import Items

class Plain:
    """One connection's."""

    answered: int
    """How many keys of the first pending command."""
    def __init__(self, items: Items) -> None: ...
    def answer(
        self,
        pending: deque[tuple[list[bytes], bytes | None, bytes | None]],
        out: bytearray,
        most_bytes: int,
        send_chunked: Callable[[bytes, Record, bool], bool],
    ) -> bool:
        """Take a row of sets, or of lookups for about `most_bytes`. False if neither comes first.

        It is false too for a set that may meet a mode, which must be checked.

        An error is that of the command that is then the first. It stops at a chunked value, which
        must be sent before it goes on. `send_chunked` begins that, given the key, its head and
        whether to send its token, and is false for a miss.
        """
