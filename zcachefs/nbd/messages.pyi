class Request:
    is_sound: bool
    """It begins with the magic number."""
    moves_data: bool
    """It is a read or a write."""
    is_short_read: bool
    is_short_write: bool
    """Each is sound, of 128 KiB at most but not empty, and has no flag that matters."""
    flags: int
    kind: int
    cookie: int
    offset: int
    length: int
    is_scan: bool
    """Not sent: it continues a sequential run beyond the cut-off."""
    def lies_within(self, size_bytes: int) -> bool: ...

def take_request(received: bytearray) -> Request | None:
    """Removes it from the front. None until it has come, and for a short write its data."""

def reply_head(request: Request, error: int, structured: bool) -> bytes:
    """All but a read's data, which is one chunk."""

def piece_head(request: Request, offset: int, length: int) -> bytes:
    """For one of several chunks with a read's data."""

def status_reply(request: Request, context: int, extents: list[tuple[int, int]]) -> bytes: ...
