MOST_LINE_BYTES: int
MOST_KEY_BYTES: int
TOO_LARGE: bytes
BAD_CHUNK: bytes
BAD_FORMAT: bytes
LINE_TOO_LONG: bytes
"""After this, the rest of the connection is ignored."""

class Parser:
    """Holds at most a line and a value."""

    def __init__(self, most_value_bytes: int) -> None: ...
    def feed(self, data: bytes | bytearray) -> list[tuple[list[bytes], bytes | None, bytes | None]]:
        """The commands now complete: words (at least one), data, and the error if there is one."""
