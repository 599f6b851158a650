from collections import deque

from zcachefs.memcached.items import Items
from zcachefs.memcached.retrieval import Retrieval

class Plain:
    """One connection's."""

    answered: int
    """How many keys of the first pending command."""
    def __init__(self, items: Items, retrieval: Retrieval) -> None: ...
    def answer(
        self,
        pending: deque[tuple[list[bytes], bytes | None, bytes | None]],
        out: bytearray,
        most_bytes: int,
    ) -> bool:
        """Take a row of sets, or of lookups for about `most_bytes`. False if neither comes first.

        An error is that of the command that is then the first. It stops at a chunked value, which
        the `Retrieval` must send before it goes on.
        """
