"""A checkpoint's contents: sections, each a stream of blobs that mean something to one layer."""

import json
import os
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from zcachefs.errors import DamageError, Error, FormatError

Section = Iterable[bytes]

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
def recovering(path: str) -> Iterator[None]:
    """Turn an unexpected failure into a refusal to open the cache.

    What recovery decodes has passed its checksum, so such a failure may well be a fault of ours.
    Unlike a `DamageError`, it is no reason to give the contents up.
    """
    try:
        yield
    except Error:
        raise
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise FormatError(
            f"cannot recover {path}, though no checksum has failed: {error!r} in "
            f"{os.path.basename(frame.filename)}, line {frame.lineno}. Nothing was changed; please "
            "report this, or empty the cache with `zcachefs format --force`"
        ) from error
