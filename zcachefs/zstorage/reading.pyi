class Reader:
    """It has descriptors of its own."""

    def __init__(self, fd: int, direct: bool) -> None: ...
    def close(self) -> None: ...
    def read(self, position: int, length: int) -> bytes | memoryview:
        """Any range; short only where the medium ends. A view, where that saves a long copy."""
