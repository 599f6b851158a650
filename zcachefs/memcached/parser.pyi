MOST_KEY_BYTES: int
RETRIEVALS: dict[bytes, int]
"""With the number of words before their keys."""

MORE: bytes
"""No error: a piece of a long retrieval, which goes on. Each begins as the line does."""
LAST: bytes
"""No error: the last piece, which may have no key."""
TOO_LARGE: bytes
BAD_CHUNK: bytes
BAD_FORMAT: bytes
LINE_TOO_LONG: bytes
HTTP: bytes
"""After either of these, the rest of the connection is ignored."""

class Parser:
    """A `conversation.Parser`. A command is its words (at least one), its data, and a remark."""

    def __init__(self, most_value_bytes: int) -> None: ...
    @property
    def held_bytes(self) -> int: ...
    @property
    def awaited_bytes(self) -> int: ...
    @property
    def is_mid_line(self) -> bool: ...
    def feed(self, data: bytes) -> None: ...
    def take(self) -> list[tuple[list[bytes], bytes | None, bytes | None]]: ...
