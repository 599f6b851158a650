"""The file objects that `Directory.open` gives."""

import codecs
import io
import sys
import warnings
from contextlib import closing
from typing import IO, Any, BinaryIO, NamedTuple, cast

from zcachefs.api.backend import Sink, Source
from zcachefs.api.buffers import bytes_of
from zcachefs.api.unwinding import Circumstances
from zcachefs.errors import ClosedError, UsageError
from zcachefs.shared.wire import PIECE_BYTES


class TextOptions(NamedTuple):
    """The arguments of `TextIOWrapper`, in its order."""

    encoding: str
    errors: str | None
    newline: str | None


def text_options(
    mode: str, encoding: str | None, errors: str | None, newline: str | None
) -> TextOptions | None:
    """Check the arguments of `open` before anything is opened. Return None for a binary mode."""
    if mode in ("rb", "wb"):
        if (encoding, errors, newline) != (None, None, None):
            raise UsageError(f"mode {mode!r} is binary, and takes no encoding, errors or newline")
        return None
    if mode not in ("r", "rt", "w", "wt"):
        raise UsageError(f"mode {mode!r} is none of 'rb', 'wb', 'r', 'w', 'rt' and 'wt'")
    options = TextOptions("utf-8" if encoding is None else encoding, errors, newline)
    try:
        io.TextIOWrapper(io.BytesIO(), *options)
        codecs.lookup_error("strict" if errors is None else errors)
    except (LookupError, ValueError) as error:
        raise UsageError(f"cannot open a value as text: {error}") from None
    return options


def whole(value: bytes | Source | None) -> bytes | None:
    if value is None or isinstance(value, bytes):
        return value
    with closing(value):
        return _rest(value, 0)


def reader(value: bytes | Source, text: TextOptions | None) -> IO[Any]:
    raw = io.BytesIO(value) if isinstance(value, bytes) else _Reader(value)
    buffered = io.BufferedReader(raw, PIECE_BYTES)
    return io.TextIOWrapper(buffered, *text) if text else buffered


def writer(sink: Sink, text: TextOptions | None) -> IO[Any]:
    if text:
        return _TextWriter(cast(BinaryIO, _EncodedWriter(sink)), *text)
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
    """A value that is being written. It is stored whole or not at all.

    `close` stores it, unless the call is the clean-up after an exception, or comes from the
    finalizer of a wrapper that was dropped.
    """

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._buffer = bytearray()
        self._size_bytes = 0
        self._opened_in = Circumstances()
        self._has_dropped_wrapper = False
        self._ends_in_clean_up = False

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size_bytes

    def write(self, data: Any) -> int:
        if self.closed:
            raise ClosedError("the value is closed, or a write to it has failed")
        view = memoryview(data if type(data) is bytes else bytes_of(data))
        try:
            for start in range(0, len(view), PIECE_BYTES):
                self._buffer += view[start : start + PIECE_BYTES]
                if len(self._buffer) >= PIECE_BYTES:
                    self._sink.write(bytes(self._buffer[:PIECE_BYTES]))
                    del self._buffer[:PIECE_BYTES]
        except BaseException:
            self._discard()
            raise
        self._size_bytes += len(view)
        # After an exception, gzip and zipfile write their trailers but leave this file open. The
        # exception may have been caught by the time that it is closed.
        self._ends_in_clean_up = (
            sys.exception() is not None and self._opened_in.is_leaving_with_block()
        )
        return len(view)

    def close(self) -> None:
        if self.closed:
            return
        if self._has_dropped_wrapper or self._opened_in.is_finalizing():
            # The file stays open, since its owner may yet close it. Otherwise `__del__` follows.
            self._has_dropped_wrapper = False
        elif self._opened_in.is_failing():
            self._discard()
        else:
            self._commit()

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            self._commit()
        else:
            self._discard()

    def __del__(self) -> None:
        if not self.closed:
            self._discard()
            message = "a value was written but never closed, so it was not stored"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _dealloc_warn(self, wrapper: object) -> None:
        """Take note that the next `close` is a finalizer's. The wrappers of `io` call this then."""
        self._has_dropped_wrapper = True

    def _commit(self) -> None:
        try:
            if not (self.closed or self._ends_in_clean_up):
                self._sink.write(bytes(self._buffer))
                self._sink.commit()
        finally:
            self._discard()

    def _discard(self) -> None:
        super().close()
        self._sink.close()
        vars(self).pop("_opened_in", None)  # It may keep an exception's frames alive.


class _EncodedWriter(_Writer):
    """The file below a `_TextWriter`."""

    def seekable(self) -> bool:
        """Claim to seek, or `TextIOWrapper` would write UTF-16 without its byte order mark."""
        return True


class _TextWriter(io.TextIOWrapper):
    """A value that is being written as text."""

    def seekable(self) -> bool:
        return False

    def __exit__(self, kind: object, *_: object) -> None:
        with cast(_Writer, self.buffer) as file:
            if kind is not None:
                file._discard()
            elif not file.closed:
                self.flush()
