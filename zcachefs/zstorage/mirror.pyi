class Mirror:
    """A part of a file to which `Pending` copies each entry as it is made."""

    def __init__(self, fd: int, position: int) -> None:
        """Take all of the file from that position on. Raises `OSError`."""
    @property
    def is_working(self) -> bool:
        """It stops working, and erases itself, when its file fails or cannot grow."""
    def close(self) -> None:
        """Stop copying, and leave the entries for the next start. The descriptor stays open."""
    def erase(self) -> None:
        """Stop copying, and cut the file back, so that no start believes a part of the entries."""
