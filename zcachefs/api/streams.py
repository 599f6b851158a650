"""The file objects that `Directory.open` gives."""

import io
import warnings
from contextlib import closing
from typing import Any, BinaryIO, cast

from zcachefs.api.backend import Sink, Source, flattened
from zcachefs.errors import ClosedError, UsageError
from zcachefs.shared.wire import PIECE_BYTES


def whole(value: bytes | Source | None) -> bytes | None:
    if value is None or isinstance(value, bytes):
        return value
    with closing(value):
        return _rest(value, 0)


def reader(value: bytes | Source) -> BinaryIO:
    raw = io.BytesIO(value) if isinstance(value, bytes) else _Reader(value)
    return io.BufferedReader(raw, PIECE_BYTES)


def writer(sink: Sink) -> BinaryIO:
    return cast(BinaryIO, _Writer(sink))


def _rest(source: Source, offset: int) -> bytes:
    gathered = io.BytesIO()  # Which hands its bytes over without a copy.
    while offset < source.size_bytes:
        offset += gathered.write(source.read(offset, PIECE_BYTES))
    return gathered.getvalue()


class _Reader(io.RawIOBase):
    def __init__(self, source: Source) -> None:
        self._source = source
        self._offset = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        length = min(len(buffer), self._source.size_bytes - self._offset, PIECE_BYTES)
        data = self._source.read(self._offset, length) if length > 0 else b""
        buffer[: len(data)] = data
        self._offset += len(data)
        return len(data)

    def readall(self) -> bytes:
        data = _rest(self._source, self._offset)
        self._offset += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        offset += {io.SEEK_CUR: self._offset, io.SEEK_END: self._source.size_bytes}.get(whence, 0)
        if offset < 0:
            raise UsageError(f"cannot seek to {offset}")
        self._offset = offset
        return offset

    def close(self) -> None:
        super().close()
        self._source.close()


class _Writer(io.BufferedIOBase):
    """Only a `close` that is asked for stores the value, so none is ever stored cut short."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._buffer = bytearray()
        self._size_bytes = 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size_bytes

    def write(self, data: Any) -> int:
        if self.closed:
            raise ClosedError("the value is closed, or a write to it has failed")
        try:
            view = memoryview(flattened(memoryview(data)))
            for start in range(0, len(view), PIECE_BYTES):
                self._buffer += view[start : start + PIECE_BYTES]
                if len(self._buffer) >= PIECE_BYTES:
                    self._sink.write(bytes(self._buffer[:PIECE_BYTES]))
                    del self._buffer[:PIECE_BYTES]
        except BaseException:
            self._discard()
            raise
        self._size_bytes += len(view)
        return len(view)

    def close(self) -> None:
        try:
            if not self.closed:
                self._sink.write(bytes(self._buffer))
                self._sink.commit()
        finally:
            self._discard()

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self._discard()

    def __del__(self) -> None:
        if not self.closed:
            self._discard()
            message = "a value was written but never closed, so it was not stored"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _discard(self) -> None:
        super().close()
        self._sink.close()
