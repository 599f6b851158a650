"""A trace's bytes: from a file or a pipe, and decompressed."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import shutil
import stat
import sys
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from typing import IO, Any

import zstandard

from zcachefs.replay.requests import TraceError

CHUNK_BYTES = 64 * 1024


class Source:
    """An open trace. A pipe can be read once, unless `repeatable` has it copied to a file."""

    def __init__(self, path: str, repeatable: bool) -> None:
        try:
            file: IO[bytes] = open(  # noqa: SIM115 (closed with this object)
                sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-"
            )
            weakref.finalize(self, file.close)
            if file.isatty():
                raise TraceError("it is a terminal; pipe a trace in, or name a file")
            if repeatable and not file.seekable():
                pipe, file = file, tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, file.close)
                shutil.copyfileobj(pipe, file)
                file.seek(0)
        except OSError as error:
            raise TraceError(error.strerror or str(error)) from error
        status = os.fstat(file.fileno())
        self._file = file
        self._start = file.tell() if file.seekable() else None
        self._size_bytes = status.st_size if stat.S_ISREG(status.st_mode) else 0
        self._head: bytes | None = None
        self._rest: Iterator[bytes] | None = None

    def head(self) -> bytes:
        """The first chunk or so of what `chunks` gives."""
        if self._head is None:
            self._head, self._rest = _peek(self._decompressed())
        return self._head

    def chunks(self) -> Iterator[bytes]:
        self.head()
        rest, self._rest = self._rest, None
        if rest:
            return rest
        if self._start is None:
            raise TraceError("a pipe cannot be read twice; save the trace to a file")
        self._file.seek(self._start)
        return self._decompressed()

    def fraction_read(self) -> float | None:
        return self._file.tell() / self._size_bytes if self._size_bytes else None

    def _decompressed(self) -> Iterator[bytes]:
        try:
            head, chunks = _peek(_read(self._file))
            if head.startswith(b"\x1f\x8b\x08"):
                chunks = _read(gzip.GzipFile(fileobj=_Stream(chunks)))
            elif head.startswith(b"\xfd7zXZ\0"):
                chunks = _read(lzma.LZMAFile(io.BufferedReader(_Stream(chunks))))  # noqa: SIM115
            elif head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
                chunks = _read(bz2.BZ2File(_Stream(chunks)))
            elif head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
                chunks = _unzstd(chunks)
            yield from chunks
        except EOFError as error:
            raise TraceError("the compressed data is cut short; copy the file again") from error
        except (gzip.BadGzipFile, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
            raise TraceError(f"the compressed data is damaged ({error})") from error
        except OSError as error:
            raise TraceError(error.strerror or str(error)) from error


class _Stream(io.RawIOBase):
    """Chunks as a file, for the decompressors: a pipe cannot rewind after its magic is read."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._left = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        left = self._left or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(left))
        buffer[:count], self._left = left[:count], left[count:]
        return count


def _read(file: IO[bytes] | io.BufferedIOBase) -> Iterator[bytes]:
    return iter(lambda: file.read(CHUNK_BYTES), b"")


def _peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    head = b""
    while len(head) < CHUNK_BYTES and (chunk := next(chunks, None)) is not None:
        head += chunk
    return head[:CHUNK_BYTES], itertools.chain(_pieces(head, CHUNK_BYTES), chunks)


def _pieces(data: bytes, size_bytes: int) -> Iterator[bytes]:
    return (data[start : start + size_bytes] for start in range(0, len(data), size_bytes))


def _unzstd(chunks: Iterator[bytes]) -> Iterator[bytes]:
    # zstandard's file reader takes a cut frame for the end of the data. This interface does not,
    # but it has no bound on its output, so it is fed little at a time.
    decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)
    frame = None
    for chunk in chunks:
        for piece in _pieces(chunk, 1024):
            while piece:
                frame = frame or decompressor.decompressobj()
                yield from _pieces(frame.decompress(piece), CHUNK_BYTES)
                piece = frame.unused_data
                if frame.eof:
                    frame = None
    if frame:
        raise EOFError
