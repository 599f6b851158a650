"""Replies that may be too long to make at one go: gat and gats, and any chunked value."""

from zcachefs.cache import Record
from zcachefs.cache.files import OpenFile
from zcachefs.cache.keyspace import Item
from zcachefs.memcached.classic import BAD_EXPIRY
from zcachefs.memcached.items import ClientError, Items, signed

_PIECE_BYTES = 1 << 17


class Retrieval:
    """One connection's. Each call goes on from where the last stopped or had to wait."""

    def __init__(self, items: Items) -> None:
        self._items = items
        self._touched = 0
        self.file: OpenFile | None = None
        """The value that is being sent."""
        self._file_offset = self._file_version = 0

    def touch(self, words: list[bytes], out: bytearray, most_bytes: int) -> bool:
        """Add to `out` until the reply is whole (True) or `out` is long enough."""
        seconds, with_token = signed(words[1], BAD_EXPIRY), words[0] == b"gats"
        for key in words[2 + self._touched :]:
            if len(out) >= most_bytes:
                return False
            with self._items.mutex:
                if item := self._items.read(key):
                    self._items.expire_at(key, self._items.expiry(seconds))
            self._items.cache.count_lookups(hits=item is not None, misses=item is None)
            out += _value(key, item, with_token) if item else b""
            self._touched += 1
        self._touched = 0
        return True

    def abandon(self) -> bool:
        """After an error. True if that cut a value short, so that the connection is useless."""
        file, self.file, self._touched = self.file, None, 0
        if file:
            file.release()
        return file is not None

    def open(self, key: bytes, head: Record, with_token: bool, out: bytearray) -> None:
        """A chunked value is sent in pieces, so a file of any size can be fetched."""
        cache = self._items.cache
        with cache.mutex:
            file = cache.open(self._items.folder, key, False)
            if file and not file.version:  # Someone is writing it.
                file.release()
            elif file:
                same = file.version == head.version
                token = b" %d" % (Item.of(head).token if same else file.version)
                flags = file.attributes.client_flags
                out += b"VALUE %b %d %d%b\r\n" % (key, flags, file.size_bytes, token * with_token)
                self.file, self._file_offset, self._file_version = file, 0, file.version

    def stream(self, file: OpenFile, out: bytearray) -> None:
        piece = file.read(self._file_offset, _PIECE_BYTES)
        if file.version != self._file_version:
            raise ClientError(b"the file changed while it was being sent")
        if not piece:
            file.release()
            self.file = None
        out += piece or b"\r\n"
        self._file_offset += len(piece)


def _value(key: bytes, item: Item, with_token: bool) -> bytes:
    token = b" %d" % item.token if with_token else b""
    return b"VALUE %b %d %d%b\r\n%b\r\n" % (key, item.flags, len(item.value), token, item.value)
