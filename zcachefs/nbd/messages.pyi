class Request:
    is_sound: bool
    """It begins with the magic number."""
    is_plain_read: bool
    """It is a sound read, with no flag that matters."""
    flags: int
    kind: int
    cookie: int
    offset: int
    length: int
    keep: bool
    """Not sent: whether its data should be cached."""
    def lies_within(self, size_bytes: int) -> bool: ...

def take_request(received: bytearray) -> Request | None:
    """Removes it from the front. None until all of it has come."""

def reply_head(request: Request, error: int, structured: bool) -> bytes:
    """All but a read's data, which is always one chunk."""
