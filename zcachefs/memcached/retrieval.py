"""get, gets, gat and gats, whose replies may be too long to make at one go."""

from collections.abc import Iterable
from itertools import islice

from zcachefs.cache import Record
from zcachefs.cache.files import OpenFile
from zcachefs.cache.values import is_whole
from zcachefs.concurrency.blocking import may_wait
from zcachefs.memcached.classic import BAD_EXPIRY
from zcachefs.memcached.items import ClientError, Item, Items, signed
from zcachefs.memcached.parser import MOST_KEY_BYTES

_MOST_AHEAD = 128
_PIECE_BYTES = 1 << 17


class Retrieval:
    """One connection's. Each call goes on from where the last stopped or had to wait."""

    def __init__(self, items: Items) -> None:
        self._items = items
        self._next = 0
        self._fetched: dict[bytes, Record | None] = {}
        self._file: OpenFile | None = None
        self._file_offset = self._file_version = 0

    def advance(
        self, words: list[bytes], later_keys: Iterable[bytes], out: bytearray, most_bytes: int
    ) -> bool:
        """Add to `out` until the reply is whole (True) or `out` is long enough."""
        cache, root, fetched = self._items.cache, self._items.root, self._fetched
        touches, with_token = words[0].startswith(b"gat"), words[0].endswith(b"s")
        seconds = signed(words[1], BAD_EXPIRY) if touches else 0
        if not self._next and max(map(len, words)) > MOST_KEY_BYTES:
            raise ClientError(b"bad command line format")
        at, may_block = self._next or 1 + touches, may_wait()
        try:
            while len(out) < most_bytes:
                if self._file:
                    self._stream(self._file, out)
                    continue
                if at == len(words):
                    out += b"END\r\n"
                    at = 0
                    return True
                key = words[at]
                if touches:
                    item = self._items.touch(key, seconds)
                    cache.count_lookups(hits=item is not None, misses=item is None)
                    out += _value(key, item, with_token) if item else b""
                else:
                    if may_block and key not in fetched:
                        self._fetch(words[at : at + _MOST_AHEAD], later_keys)
                    record = fetched.pop(key) if key in fetched else cache.get(root, key, 0)
                    if record is None:
                        pass
                    elif record.flags and not is_whole(record):
                        self._open(key, record, with_token, out)
                    elif with_token or record.meta:
                        out += _value(key, Item.of(record), with_token)
                    else:
                        out += b"VALUE %b 0 %d\r\n%b\r\n" % (key, len(record.value), record.value)
                at += 1
            return False
        finally:
            self._next = at

    def abandon(self) -> bool:
        """After an error. True if that cut a value short, so that the connection is useless."""
        file, self._file, self._next = self._file, None, 0
        self._fetched.clear()
        if file:
            file.release()
        return file is not None

    def _fetch(self, keys: list[bytes], later_keys: Iterable[bytes]) -> None:
        """Where one lookup must wait for the device, so will its neighbours: read them together."""
        keys += islice(later_keys, _MOST_AHEAD - len(keys))
        keys = [key for key in dict.fromkeys(keys) if key not in self._fetched]
        found = self._items.cache.get_many(self._items.root, keys, 0)
        self._fetched |= {key: found.get(key) for key in keys}

    def _open(self, key: bytes, head: Record, with_token: bool, out: bytearray) -> None:
        """A chunked value is sent in pieces, so a file of any size can be fetched."""
        cache = self._items.cache
        with cache.mutex:
            file = cache.open(self._items.root, key, False)
            if file and not file.version:  # Someone is writing it.
                file.release()
            elif file:
                same = file.version == head.version
                token = b" %d" % (Item.of(head).token if same else file.version)
                flags = file.attributes.client_flags
                out += b"VALUE %b %d %d%b\r\n" % (key, flags, file.size_bytes, token * with_token)
                self._file, self._file_offset, self._file_version = file, 0, file.version

    def _stream(self, file: OpenFile, out: bytearray) -> None:
        piece = file.read(self._file_offset, _PIECE_BYTES)
        if file.version != self._file_version:
            raise ClientError(b"the file changed while it was being sent")
        if not piece:
            file.release()
            self._file = None
        out += piece or b"\r\n"
        self._file_offset += len(piece)


def _value(key: bytes, item: Item, with_token: bool) -> bytes:
    token = b" %d" % item.token if with_token else b""
    return b"VALUE %b %d %d%b\r\n%b\r\n" % (key, item.flags, len(item.value), token, item.value)
