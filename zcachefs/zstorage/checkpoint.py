"""A checkpoint's contents: sections, each a stream of blobs that mean something to one layer."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from struct import error as struct_error
from typing import Any

from zcachefs.errors import DamageError

Section = Iterable[bytes]

WRONG_SHAPE = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    StopIteration,
    TypeError,
    ValueError,
    struct_error,
)
"""What stored bytes may raise that have passed their checksum, but are not what was expected."""

_END_OF_SECTION = 0xFFFFFFFF


class Unhurried:
    """A section whose store may go on working while it is read: the journal mends what changes."""

    def __init__(self, *parts: Section) -> None:
        self._parts = parts

    def __iter__(self) -> Iterator[bytes]:
        return chain.from_iterable(self._parts)


def serialise(sections: Iterable[Section]) -> Iterator[bytes]:
    for section in sections:
        for blob in section:
            yield len(blob).to_bytes(4, "little")
            yield blob
        yield _END_OF_SECTION.to_bytes(4, "little")


class SectionReader:
    """Gives the sections back in order. Starting one skips what is left of the one before."""

    def __init__(self, parts: Iterable[bytes]) -> None:
        self._parts = iter(parts)
        self._buffer = bytearray()
        self._current: Iterator[bytes] = iter(())

    def next_section(self) -> Iterator[bytes]:
        for _ in self._current:
            pass
        self._current = self._blobs()
        return self._current

    def _blobs(self) -> Iterator[bytes]:
        while (length := int.from_bytes(self._take(4), "little")) != _END_OF_SECTION:
            yield self._take(length)

    def _take(self, length: int) -> bytes:
        while len(self._buffer) < length:
            part = next(self._parts, None)
            if part is None:
                raise DamageError("the checkpoint ends early")
            self._buffer += part
        taken = bytes(memoryview(self._buffer)[:length])
        del self._buffer[:length]
        return taken


def to_json(state: Any) -> bytes:
    return json.dumps(state, separators=(",", ":")).encode()


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Turns `WRONG_SHAPE` into `DamageError`."""
    try:
        yield
    except WRONG_SHAPE as error:
        raise DamageError(f"{what} does not decode: {error!r}") from error
