"""Replies that may be too long to make at one go."""

from typing import Protocol

from zcachefs.cache.streams import Snapshot

_PIECE_BYTES = 1 << 17


class Flow(Protocol):
    """Each call goes on from where the last stopped or had to wait."""

    def add_to(self, out: bytearray) -> bool:
        """The next piece. True if that was the last."""

    def abandon(self) -> None: ...


class ValueFlow:
    """A chunked value, as it was when it was asked for. So a file of any size can be fetched."""

    def __init__(self, value: Snapshot, end: bytes) -> None:
        self._value = value
        self._end = end
        self._offset = 0

    def add_to(self, out: bytearray) -> bool:
        piece = self._value.read(self._offset, _PIECE_BYTES)
        if not piece:
            self._value.close()
        out += piece or self._end
        self._offset += len(piece)
        return not piece

    def abandon(self) -> None:
        self._value.close()


def size_of(value: bytes | Snapshot) -> int:
    return value.size_bytes if isinstance(value, Snapshot) else len(value)
