class Reader:
    fd: int
    def __init__(self, fd: int, direct: bool) -> None: ...
    def read(self, position: int, length: int) -> bytes:
        """Any range; short only where the medium ends.

        What the page cache lacks may raise `WouldBlock`, and the kernel then fetches it meanwhile.
        """
