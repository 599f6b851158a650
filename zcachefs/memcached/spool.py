"""The rest of a long `get` line, taken in while its replies cannot be sent.

Most clients write a whole line before they read. If we stopped reading at that point, each side
would wait for the other for ever. So the line goes to a temporary file, which takes no memory.
"""

import os
import tempfile
from io import FileIO

import trio

from zcachefs.concurrency.pools import Lease, Pool
from zcachefs.concurrency.sockets import receive
from zcachefs.text.warnings import Warnings

_PIECE_BYTES = 1 << 16

_warnings = Warnings()


class Spool:
    def __init__(self, disk: Pool) -> None:
        self._lease = Lease(disk)
        self._file: FileIO | None = None
        self._start = self._end = 0
        self._has_line_end = False

    async def fill(self, stream: trio.SocketStream) -> None:
        """Up to the end of the line, or of the room."""
        while not self._has_line_end and self._lease.try_add(_PIECE_BYTES):
            try:
                if not (data := await receive(stream, _PIECE_BYTES)):
                    return
                self._append(data)
            finally:
                self._lease.keep(self._end)

    def take(self, most_bytes: int) -> bytes:
        """Empty if the spool is."""
        if self._file is None:
            return b""
        data = os.pread(self._file.fileno(), most_bytes, self._start)
        self._start += len(data)
        if self._start == self._end:
            self.close()
        return data

    @property
    def is_empty(self) -> bool:
        return self._file is None

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._start, self._end, self._has_line_end = None, 0, 0, False
        self._lease.keep(0)

    def _append(self, data: bytes) -> None:
        self._has_line_end = b"\n" in data
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            while data:
                done = self._file.write(data)
                self._end, data = self._end + done, data[done:]
        except OSError as error:
            _warnings.warn("spool", f"cannot keep a long get line in $TMPDIR: {error}")
            raise trio.BrokenResourceError from error
