class Reader:
    """It has descriptors of its own."""

    def __init__(self, fd: int, direct: bool, block_bytes: int) -> None:
        """If the medium refuses direct reads of such blocks, it goes over to pages."""
    def close(self) -> None: ...
    def read(
        self, position: int, length: int, tag: object = None, lends: bool = False
    ) -> bytes | memoryview:
        """Any range; short only where the medium ends.

        A long one may be a view: under direct I/O, which saves a copy, or if it `lends`, which
        saves new memory.
        """
    def send_ahead(self, position: int, length: int, tag: object) -> None:
        """On a fiber, begin a short direct read, for a `read` that gives the very same tag."""
