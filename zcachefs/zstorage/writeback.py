"""Sends an image's writes on from the page cache as they come, so that a flush has little to do."""

from collections import deque

from zcachefs.linux import await_writeback, start_writeback


class Writeback:
    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._started: deque[tuple[int, int]] = deque()
        self._size_bytes = 0
        self._failure: OSError | None = None

    def start(self, position: int, length: int) -> None:
        start_writeback(self._fd, position, length)
        self._started.append((position, length))
        self._size_bytes += length

    def limit(self, size_bytes: int) -> None:
        """Wait until no more than so much is on its way."""
        while self._size_bytes > size_bytes:
            position, length = self._started.popleft()
            self._size_bytes -= length
            try:
                await_writeback(self._fd, position, length)
            except OSError as error:
                self._failure = error

    def raise_failure(self) -> None:
        """For a flush: the kernel tells of each only once, and may have told `limit`."""
        failure, self._failure = self._failure, None
        if failure:
            raise failure
