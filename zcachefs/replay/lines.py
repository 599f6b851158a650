"""A text trace's bytes as lines, whatever its encoding and its line ends."""

import codecs
from collections.abc import Iterable, Iterator

from zcachefs.replay.requests import TraceError
from zcachefs.replay.source import CHUNK_BYTES

_MAX_LINE_BYTES = 1024 * 1024
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def wide_encoding(head: bytes) -> str | None:
    """The name of the text's encoding if that is UTF-16 or UTF-32, marked or not."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:512:2], head[1:512:2]
    if odd.count(0) > len(odd) * 0.7 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) * 0.7 and 0 not in odd:
        return "utf-16-be"
    return None


def _narrow(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    try:
        yield from (text.encode() for text in codecs.iterdecode(chunks, encoding))
    except UnicodeError as error:
        raise TraceError(f"it starts as {encoding.upper()} text but does not stay so") from error


def head_lines(head: bytes) -> list[bytes]:
    """The whole lines in the first chunk."""
    cut = len(head) >= CHUNK_BYTES
    if encoding := wide_encoding(head):
        head = head.decode(encoding, "replace").encode()
    lines = head.replace(codecs.BOM_UTF8, b"").splitlines()
    return lines[:-1] if cut and len(lines) > 1 else lines


def line_blocks(chunks: Iterable[bytes], encoding: str | None) -> Iterator[bytes]:
    """Blocks of whole lines, each ended by LF alone. Text in 8-bit encodings passes as it is."""
    left = b""
    for chunk in _narrow(chunks, encoding) if encoding else chunks:
        text = left + chunk
        # A CR in the last byte may be half of a CRLF.
        end = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        left = text[end:]
        if len(left) > _MAX_LINE_BYTES:
            raise TraceError("it has a line of over 1 MiB; a text trace has one request a line")
        yield _plain(text[:end])
    if left := left.removesuffix(b"\x1a"):  # DOS tools end a file so
        yield _plain(left + b"\n")


def _plain(text: bytes) -> bytes:
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Joined files have a mark at the start of each part.
    return text if text.isascii() else text.replace(codecs.BOM_UTF8, b"")
