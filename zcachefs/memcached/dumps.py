"""What is known of keys beside their values: `me`, `lru_crawler metadump` and `stats cachedump`.

None counts as a use of a key. No time of last access is kept, so that of the last write stands in.
"""

import math
import os
import re
from urllib.parse import quote_from_bytes

from zcachefs.cache.attributes import Entry
from zcachefs.cache.namespace import END_OF_LISTING
from zcachefs.memcached.figures import SLAB_CLASS
from zcachefs.memcached.items import ClientError, Items, unsigned
from zcachefs.memcached.meta import key_of

_KEYS_A_PIECE = 256


def debug(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    key = key_of(items, words[1], words[2:])
    entry = items.cache.stat(items.folder, key)
    if not (entry and entry.version and items.rights.allows(os.R_OK, entry.attributes)):
        return b"EN\r\n"
    age_ns = max(items.cache.engine.wall_ns() - entry.attributes.mtime_ns, 0)
    facts = _facts(key, entry, items.seconds_left(entry.expires_ms), age_ns // 10**9)
    return b"ME %b %b\r\n" % (words[1], facts)


def metadump(items: Items, words: list[bytes]) -> "Dump | bytes":
    classes = [b"%d" % SLAB_CLASS] if words[2] in (b"all", b"hash") else words[2].split(b",")
    if not all(each.isdigit() and 0 < int(each) < 256 for each in classes):
        return b"BADCLASS invalid class id\r\n"
    return Dump(items, math.inf if SLAB_CLASS in map(int, classes) else 0, is_meta=True)


def cachedump(items: Items, words: list[bytes]) -> "Dump":
    if len(words) < 4:
        raise ClientError(b"bad command line")
    number, most_keys = unsigned(words[2], 32), unsigned(words[3], 32) or math.inf
    return Dump(items, most_keys if number == SLAB_CLASS else 0, is_meta=False)


class Dump:
    """A `Flow`, with a line for each key."""

    def __init__(self, items: Items, most_keys: float, *, is_meta: bool) -> None:
        self._items = items
        self._most_keys = most_keys
        self._is_meta = is_meta
        self._position = 0

    def add_to(self, out: bytearray) -> bool:
        if not self._most_keys or self._position == END_OF_LISTING:
            out += b"END\r\n"
            return True
        items = self._items
        keys, self._position = items.cache.keys_from(items.folder, self._position, _KEYS_A_PIECE)
        for key, entry in keys:
            is_shown = self._most_keys and items.rights.allows(os.R_OK, entry.attributes)
            if is_shown and (line := self._line(key, entry)):
                out += line
                self._most_keys -= 1
        return False

    def abandon(self) -> None:
        """It holds nothing."""

    def _line(self, key: bytes, entry: Entry) -> bytes:
        now = self._items.cache.engine.wall_ns() // 10**9
        expires = entry.expires_ms and now + self._items.seconds_left(entry.expires_ms)
        if self._is_meta:
            facts = _facts(key, entry, expires or -1, entry.attributes.mtime_ns // 10**9)
            return b"key=%b %b\n" % (quote_from_bytes(key, "").encode(), facts)
        is_plain = re.fullmatch(rb"[^\0- ]+", key)
        return b"ITEM %b [%d b; %d s]\r\n" % (key, entry.size_bytes, expires) if is_plain else b""


def _facts(key: bytes, entry: Entry, expires: int, last_access: int) -> bytes:
    token, size_bytes = entry.attributes.token or entry.version, len(key) + entry.size_bytes
    form = b"exp=%d la=%d cas=%d fetch=no cls=%d size=%d"
    return form % (expires, last_access, token, SLAB_CLASS, size_bytes)
