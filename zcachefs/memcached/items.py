"""Keys as memcached sees them: its limits, expiry times and storage commands."""

from enum import Enum

from zcachefs.cache.keyspace import Item, Keyspace, decimal
from zcachefs.cache.namespace import Namespace
from zcachefs.cache.values import is_whole
from zcachefs.errors import TooLargeError
from zcachefs.limits import MAX_TTL_MS

MOST_VALUE_BYTES = 1 << 20
STALE, TOKEN_SENT = 1, 2

_MOST_RELATIVE_SECONDS = 30 * 86400
_EXPIRED_MS = 1


class ClientError(Exception):
    """Its argument follows CLIENT_ERROR in the reply."""


class Outcome(Enum):
    STORED = b"STORED\r\n", b"HD"
    NOT_STORED = b"NOT_STORED\r\n", b"NS"
    EXISTS = b"EXISTS\r\n", b"EX"
    NOT_FOUND = b"NOT_FOUND\r\n", b"NF"


def unsigned(word: bytes, bits: int, complaint: bytes = b"bad command line format") -> int:
    if (number := decimal(word, bits)) is None:
        raise ClientError(complaint)
    return number


def signed(word: bytes, complaint: bytes = b"bad command line format") -> int:
    return -unsigned(word[1:], 63, complaint) if word[:1] == b"-" else unsigned(word, 63, complaint)


class Items(Keyspace):
    def __init__(self, cache: Namespace) -> None:
        super().__init__(cache, cache.root)
        self.most_value_bytes = min(MOST_VALUE_BYTES, cache.max_value_bytes)

    def expiry(self, seconds: int) -> int:
        """Up to 30 days it is from now, beyond that a Unix time. For 0 it is the default TTL."""
        if seconds > _MOST_RELATIVE_SECONDS:
            left_ms = 1000 * seconds - self.cache.engine.wall_ns() // 10**6
            return max(self.cache.now_ms() + min(left_ms, MAX_TTL_MS), _EXPIRED_MS)
        if seconds < 0:
            return _EXPIRED_MS
        return self.cache.expiry_ms(self.folder, 1000 * seconds)

    def seconds_left(self, item: Item) -> int:
        return -((self.cache.now_ms() - item.expires_ms) // 1000) if item.expires_ms else -1

    def read(self, key: bytes) -> Item | None:
        record = self.cache.peek(self.folder, key, self.most_value_bytes)
        if record and not is_whole(record):
            raise TooLargeError("object too large for cache")
        return Item.of(record) if record else None

    def write(self, key: bytes, item: Item) -> Item:
        if len(item.value) > self.most_value_bytes:
            raise TooLargeError("object too large for cache")
        return super().write(key, item)

    def store(
        self, mode: bytes, key: bytes, new: Item, token: int | None = None, stale_ok: bool = False
    ) -> tuple[Outcome, int]:
        """`mode` is a storage command. Also gives the new token."""
        if mode == b"add":
            added = self.add_item(key, new)
            return (Outcome.STORED, added.token) if added else (Outcome.NOT_STORED, 0)
        with self.mutex:
            old = self.read(key) if mode != b"set" or token is not None else None
            if old is None and mode != b"set":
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
