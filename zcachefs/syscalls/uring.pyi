from zcachefs.syscalls.read_queue import ReadQueue

class Uring(ReadQueue):
    def __init__(self) -> None:
        """Raises `OSError` where io_uring is forbidden, or too old to read."""
