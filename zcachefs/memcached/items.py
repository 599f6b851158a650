"""Keys as memcached sees them: flags, expiry times, cas tokens, and atomic changes."""

import re
from enum import Enum
from typing import NamedTuple

from zcachefs.cache import Record, attributes
from zcachefs.cache.namespace import Namespace
from zcachefs.cache.values import is_whole
from zcachefs.errors import TooLargeError

MOST_VALUE_BYTES = 1 << 20
STALE, TOKEN_SENT = 1, 2

_MOST_RELATIVE_SECONDS = 30 * 86400
_EXPIRED_MS = 1
_NUMBER = re.compile(rb"\s*\+?(\d{1,20})(?:\s|\Z)")


class ClientError(Exception):
    """Its argument follows CLIENT_ERROR in the reply."""


class Outcome(Enum):
    STORED = b"STORED\r\n", b"HD"
    NOT_STORED = b"NOT_STORED\r\n", b"NS"
    EXISTS = b"EXISTS\r\n", b"EX"
    NOT_FOUND = b"NOT_FOUND\r\n", b"NF"


class Item(NamedTuple):
    value: bytes
    expires_ms: int
    meta: bytes
    """Without the token and the state."""
    token: int = 0
    state: int = 0

    @classmethod
    def of(cls, record: Record) -> "Item":
        meta, token, state = attributes.split_meta(record.meta)
        return cls(record.value, record.expires_ms, meta, token or record.version, state)

    @property
    def flags(self) -> int:
        return attributes.client_flags_of(self.meta)


def unsigned(word: bytes, bits: int, complaint: bytes = b"bad command line format") -> int:
    if (found := _NUMBER.match(word)) and int(found[1]) >> bits == 0:
        return int(found[1])
    raise ClientError(complaint)


def signed(word: bytes, complaint: bytes = b"bad command line format") -> int:
    return -unsigned(word[1:], 63, complaint) if word[:1] == b"-" else unsigned(word, 63, complaint)


class Items:
    """Hold `mutex` from a `read` to the `write` that depends on it."""

    def __init__(self, cache: Namespace) -> None:
        self.cache = cache
        self.root = cache.root
        self.mutex = cache.mutex
        self.most_value_bytes = min(MOST_VALUE_BYTES, cache.max_value_bytes)

    def expiry(self, seconds: int) -> int:
        """Up to 30 days it is from now, beyond that a Unix time. For 0 it is the default TTL."""
        if seconds > _MOST_RELATIVE_SECONDS:
            left_ms = 1000 * seconds - self.cache.engine.wall_ns() // 10**6
            return max(self.cache.now_ms() + min(left_ms, attributes.MAX_TTL_MS), _EXPIRED_MS)
        if seconds < 0:
            return _EXPIRED_MS
        ttl_ms = 1000 * seconds or self.cache.default_ttl_ms(self.root)
        return ttl_ms and self.cache.now_ms() + ttl_ms

    def seconds_left(self, item: Item) -> int:
        return -((self.cache.now_ms() - item.expires_ms) // 1000) if item.expires_ms else -1

    def read(self, key: bytes) -> Item | None:
        record = self.cache.peek(self.root, key, self.most_value_bytes)
        if record and not is_whole(record):
            raise TooLargeError("object too large for cache")
        return Item.of(record) if record else None

    def write(self, key: bytes, item: Item) -> Item:
        """An item with no token gets a new one."""
        if len(item.value) > self.most_value_bytes:
            raise TooLargeError("object too large for cache")
        meta = attributes.join_meta(item.meta, item.token, item.state)
        version = self.cache.set(self.root, key, item.value, item.expires_ms, meta)
        return item._replace(token=item.token or version)

    def amend(self, key: bytes, item: Item) -> Item:
        """As `write`, with the value that was read. A file stays the same file."""
        if not attributes.is_file(item.meta):
            return self.write(key, item)
        changes = {"token": item.token, "state": item.state}
        version = self.cache.amend(self.root, key, item.expires_ms, **changes)
        return item._replace(token=item.token or version)

    def store(
        self, mode: bytes, key: bytes, new: Item, token: int | None = None, stale_ok: bool = False
    ) -> tuple[Outcome, int]:
        """`mode` is a storage command. Also gives the new token."""
        with self.mutex:
            old = self.read(key) if mode != b"set" or token is not None else None
            if mode == b"add" and old:
                return Outcome.NOT_STORED, 0
            if old is None and mode not in (b"set", b"add"):
                missing = token is not None and mode == b"replace"
                return Outcome.NOT_FOUND if missing else Outcome.NOT_STORED, 0
            if token is not None and mode == b"set" and old is None:
                return Outcome.NOT_FOUND, 0
            if old and token is not None and token != old.token:
                if not (stale_ok and token < old.token):
                    return Outcome.EXISTS, 0
                new = new._replace(expires_ms=old.expires_ms, state=old.state | STALE)
            if old and mode in (b"append", b"prepend"):
                parts = old.value, new.value
                new = self.changed(old, b"".join(parts if mode == b"append" else parts[::-1]))
            return Outcome.STORED, self.write(key, new).token

    def changed(self, item: Item, value: bytes) -> Item:
        return Item(
            value, item.expires_ms, attributes.modified(item.meta, self.cache.engine.wall_ns())
        )

    def added(self, item: Item, delta: int) -> Item:
        """Increments wrap at 64 bits, and decrements stop at 0."""
        complaint = b"cannot increment or decrement non-numeric value"
        number = max(unsigned(item.value, 64, complaint) + delta, 0) % 2**64
        return self.changed(item, b"%d" % number)._replace(state=item.state)

    def touch(self, key: bytes, seconds: int) -> Item | None:
        with self.mutex:
            item = self.read(key)
            return item and self.amend(key, item._replace(expires_ms=self.expiry(seconds)))
