"""Keys as memcached sees them: its limits, its expiry times, and the operations that it counts."""

import errno
import os
from contextlib import suppress
from enum import Enum

from zcachefs.cache import Record
from zcachefs.cache.attributes import Attributes
from zcachefs.cache.keyspace import Item, Keyspace, decimal
from zcachefs.cache.namespace import Namespace
from zcachefs.cache.values import is_whole
from zcachefs.errors import AccessError, TooLargeError
from zcachefs.limits import MAX_TTL_MS
from zcachefs.memcached.rights import Rights, in_place_of
from zcachefs.syscalls.permissions import User

MOST_VALUE_BYTES = 1 << 20
STALE, TOKEN_SENT = 1, 2
"""An item's `state`, for the meta commands: it was invalidated; a client was told to refill it."""
BAD_LINE = b"bad command line format"

_MOST_RELATIVE_SECONDS = 30 * 86400
_EXPIRED_MS = 1
_TOO_LARGE = "object too large for cache"
_TALLIED = (
    *("cmd_set", "cmd_flush", "flushed_items", "cas_badval", "store_too_large", "store_no_memory"),
    *("total_connections", "rejected_connections", "bytes_read", "bytes_written"),
    *(
        f"{verb}_{outcome}"
        for verb in ("get", "delete", "incr", "decr", "cas", "touch")
        for outcome in ("hits", "misses")
    ),
)


class ClientError(Exception):
    """Its argument follows CLIENT_ERROR in the reply."""


class Outcome(Enum):
    """The binary protocol's `Status` has members of the same names."""

    DONE = b"STORED\r\n", b"HD"
    NOT_STORED = b"NOT_STORED\r\n", b"NS"
    EXISTS = b"EXISTS\r\n", b"EX"
    NOT_FOUND = b"NOT_FOUND\r\n", b"NF"

    def __init__(self, classic_reply: bytes, meta_code: bytes) -> None:
        self.classic_reply = classic_reply
        self.meta_code = meta_code


def unsigned(word: bytes, bits: int, complaint: bytes = BAD_LINE) -> int:
    if (number := decimal(word, bits)) is None:
        raise ClientError(complaint)
    return number


def signed(word: bytes, complaint: bytes = BAD_LINE) -> int:
    return -unsigned(word[1:], 63, complaint) if word[:1] == b"-" else unsigned(word, 63, complaint)


class Items(Keyspace):
    """The root directory's keys, as far as one client has the right to them."""

    def __init__(self, cache: Namespace) -> None:
        super().__init__(cache, cache.root)
        self.most_value_bytes = min(MOST_VALUE_BYTES, cache.max_value_bytes)
        self.tally = dict.fromkeys(_TALLIED, 0)
        """By the names that `stats` gives. An operation counts after its last wait."""
        self.rights = Rights(cache, lambda: User(0))

    def expiry(self, seconds: int) -> int:
        """Up to 30 days it is from now, beyond that a Unix time. For 0 it is the default TTL."""
        if seconds > _MOST_RELATIVE_SECONDS:
            left_ms = 1000 * seconds - self.cache.engine.wall_ns() // 10**6
            return max(self.cache.now_ms() + min(left_ms, MAX_TTL_MS), _EXPIRED_MS)
        if seconds < 0:
            return _EXPIRED_MS
        return self.cache.expiry_ms(self.folder, 1000 * seconds)

    def seconds_left(self, expires_ms: int) -> int:
        return -((self.cache.now_ms() - expires_ms) // 1000) if expires_ms else -1

    def count_gets(self, hits: int, misses: int) -> None:
        self.tally["get_hits"] += hits
        self.tally["get_misses"] += misses

    def read(self, key: bytes) -> Item | None:
        record = self._peek(key, self.most_value_bytes)
        if record and not is_whole(record):
            raise TooLargeError(_TOO_LARGE)
        return Item.of(record) if record else None

    def write(self, key: bytes, item: Item) -> Item:
        if len(item.value) > self.most_value_bytes:
            raise TooLargeError(_TOO_LARGE)
        with self.mutex:
            if old := self._to_change(key):
                item = item._replace(meta=in_place_of(old, item.meta, self.cache.engine.wall_ns()))
            return super().write(key, item)

    def amend(self, key: bytes, item: Item, is_chunked: bool = False) -> Item:
        self._to_change(key)
        return super().amend(key, item, is_chunked)

    def delete(self, key: bytes) -> bool:
        with self.mutex:
            self._to_change(key)
            return super().delete(key)

    def store(
        self, mode: bytes, key: bytes, new: Item, token: int | None = None, stale_ok: bool = False
    ) -> tuple[Outcome, int]:
        """`mode` is a storage command. Also gives the new token."""
        outcome, new_token = self._store(mode, key, new, token, stale_ok)
        self.tally["cmd_set"] += 1
        if token is not None and outcome is not Outcome.NOT_STORED:
            names = {Outcome.DONE: "cas_hits", Outcome.EXISTS: "cas_badval"}
            self.tally[names.get(outcome, "cas_misses")] += 1
        return outcome, new_token

    def turn_away(self, mode: bytes, key: bytes) -> None:
        """A value that is too large. After a `set`, the old one is out of date."""
        if mode == b"set":
            with suppress(AccessError):
                self.delete(key)
        self.tally["store_too_large"] += 1

    def remove(self, key: bytes, token: int | None = None) -> Outcome:
        if token is None:
            existed = self.delete(key)
        else:
            with self.mutex:
                if (head := self._head(key)) and Item.of(head).token != token:
                    return Outcome.EXISTS
                existed = head is not None and self.delete(key)
        self.tally["delete_hits" if existed else "delete_misses"] += 1
        return Outcome.DONE if existed else Outcome.NOT_FOUND

    def count(
        self,
        verb: str,
        key: bytes,
        amount: int,
        token: int | None = None,
        first: Item | None = None,
        expires_ms: int | None = None,
    ) -> tuple[Outcome, Item | None]:
        """`incr` or `decr`. For a miss the outcome is `NOT_FOUND`, even if it stores `first`."""
        with self.mutex:
            if (found := self.counter(key)) and token and token != found.token:
                return Outcome.EXISTS, None
            item = self.added(found, amount if verb == "incr" else -amount) if found else first
            if item and expires_ms is not None:
                item = item._replace(expires_ms=expires_ms)
            item = item and self.write(key, item)
        self.tally[f"{verb}_hits" if found else f"{verb}_misses"] += 1
        return Outcome.DONE if found else Outcome.NOT_FOUND, item

    def renew(self, key: bytes, seconds: int, *, fetches: bool) -> Record | None:
        """`touch`, or `gat` if it `fetches`. Returns what `expire_at` does."""
        head = self.expire_at(key, self.expiry(seconds))
        self.tally["touch_hits" if head else "touch_misses"] += 1
        if fetches:
            self.cache.count_lookups(hits=head is not None, misses=head is None)
        return head

    def _peek(self, key: bytes, most_bytes: int) -> Record | None:
        return self.rights.readable(super()._peek(key, most_bytes))

    def _to_change(self, key: bytes) -> Attributes | None:
        """Raise unless the client may change the key, and give its mode. Needs the mutex."""
        self.cache.require_writable()
        if self.cache.has_only_open_keys(self.folder):
            return None
        old = self.cache.attributes(self.folder, key)
        if old and not self.rights.allows(os.W_OK, old):
            raise AccessError("permission denied", errno.EACCES)
        return old

    def _store(
        self, mode: bytes, key: bytes, new: Item, token: int | None, stale_ok: bool
    ) -> tuple[Outcome, int]:
        if mode == b"add":
            added = self.add_item(key, new)
            return (Outcome.DONE, added.token) if added else (Outcome.NOT_STORED, 0)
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
            return Outcome.DONE, self.write(key, new).token
