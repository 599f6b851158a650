"""The meta commands. Each is given its words and data, and returns its reply."""

import base64
import binascii

from zcachefs.cache.attributes import meta_of_client_flags
from zcachefs.cache.keyspace import Item
from zcachefs.memcached.items import (
    STALE,
    TOKEN_SENT,
    ClientError,
    Items,
    Outcome,
    signed,
    unsigned,
)
from zcachefs.memcached.parser import MOST_KEY_BYTES

_KNOWN_FLAGS = frozenset(b"bcfhklqstuvCDFIJLMNOPRT")
_MOST_OPAQUE_BYTES = 31
_BAD_TOKEN = b"bad token in command line format"
_STORE_MODES = {b"S": b"set", b"E": b"add", b"A": b"append", b"P": b"prepend", b"R": b"replace"}
_DIRECTIONS = {b"I": 1, b"+": 1, b"D": -1, b"-": -1}


class Request:
    def __init__(self, items: Items, key: bytes, words: list[bytes]) -> None:
        self._items = items
        self._given_key = self.key = key
        self.flags = {chr(word[0]): word[1:] for word in words}
        if len(key) > MOST_KEY_BYTES:
            raise ClientError(b"bad command line format")
        if len(self.flags) < len(words):
            raise ClientError(b"duplicate flag")
        if any(word[0] not in _KNOWN_FLAGS for word in words):
            raise ClientError(b"invalid flag")
        if len(self.flags.get("O", b"")) > _MOST_OPAQUE_BYTES:
            raise ClientError(b"opaque token too long")
        self.numbers = {
            name: signed(text, _BAD_TOKEN) if name in "NRT" else unsigned(text, 64, _BAD_TOKEN)
            for name, text in self.flags.items()
            if name in "CDFJNRT"
        }
        if "b" in self.flags:
            try:
                self.key = base64.b64decode(key, validate=True)
            except binascii.Error:
                raise ClientError(b"error decoding key") from None

    def expiry(self, name: str) -> int:
        return self._items.expiry(self.numbers.get(name, 0))

    def conflicts_with(self, item: Item) -> bool:
        return self.numbers.get("C", item.token) != item.token

    def reply(
        self, code: bytes, item: Item | None = None, offered: str = "", tail: bytes = b""
    ) -> bytes:
        """With the flags asked for, in order: `k` and `O` always, and those `offered`."""
        if item and "v" in self.flags and "v" in offered:
            code, tail = b"VA %d" % len(item.value), b"%b\r\n%b" % (tail, item.value)
        words = [code]
        for name, text in self.flags.items():
            if name == "O":
                words.append(b"O" + text)
            elif name == "k":
                words.append(b"k" + self._given_key + b" b" * ("b" in self.flags))
            elif item and name in offered and name != "v":
                facts = {"c": item.token, "f": item.flags, "s": len(item.value)}
                fact = self._items.seconds_left(item) if name == "t" else facts.get(name, 0)
                words.append(b"%b%d" % (name.encode(), fact))
        return b" ".join(words) + tail + b"\r\n"


def get(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    """The cache keeps no time of last access, so `h` and `l` are always 0."""
    request = Request(items, words[1], words[2:])
    with items.mutex:
        found = item = items.read(request.key)
        won = item is None and "N" in request.flags
        if won:
            item = Item(b"", request.expiry("N"), b"")
        if item is None:
            items.cache.count_lookups(misses=1)
            return b"" if "q" in request.flags else request.reply(b"EN")
        if "T" in request.flags:
            item = item._replace(expires_ms=request.expiry("T"))
        sent = item.state & TOKEN_SENT
        running_out = item.expires_ms and items.seconds_left(item) < request.numbers.get("R", 0)
        won = not sent and bool(won or running_out or item.state & STALE)
        item = item._replace(state=item.state | TOKEN_SENT * won)
        if item != found:
            item = items.amend(request.key, item)
    items.cache.count_lookups(hits=found is not None, misses=found is None)
    tail = b" Z" * bool(sent) + b" X" * (item.state & STALE) + b" W" * won
    return request.reply(b"HD", item, "cfhlstv", tail)


def store(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    if data is None:
        raise ClientError(b"bad command line format")
    request = Request(items, words[1], words[3:])
    mode = _STORE_MODES.get(request.flags.get("M", b"S").upper())
    if mode is None:
        raise ClientError(b"invalid mode for ms M token")
    meta = meta_of_client_flags(unsigned(request.flags.get("F", b"0"), 32))
    item = Item(data, request.expiry("T"), meta)
    wanted = request.numbers.get("C")
    outcome, token = items.store(mode, request.key, item, wanted, "I" in request.flags)
    if outcome is Outcome.STORED and "q" in request.flags:
        return b""
    return request.reply(outcome.value[1], item._replace(token=token), "c")


def delete(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    request = Request(items, words[1], words[2:])
    with items.mutex:
        if "C" in request.flags or "I" in request.flags:
            item = items.read(request.key)
            if item is None or request.conflicts_with(item):
                return request.reply(b"EX" if item else b"NF")
            if "I" in request.flags:
                expires_ms = request.expiry("T") if "T" in request.flags else item.expires_ms
                items.amend(request.key, item._replace(expires_ms=expires_ms, token=0, state=STALE))
        if "I" not in request.flags and not items.delete(request.key):
            return request.reply(b"NF")
    return b"" if "q" in request.flags else request.reply(b"HD")


def arithmetic(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    request = Request(items, words[1], words[2:])
    direction = _DIRECTIONS.get(request.flags.get("M", b"I").upper())
    if direction is None:
        raise ClientError(b"invalid mode for ma M token")
    with items.mutex:
        found = items.read(request.key)
        if found is None and "N" not in request.flags:
            return request.reply(b"NF")
        if found and request.numbers.get("C") and request.conflicts_with(found):
            return request.reply(b"EX")
        item = Item(b"%d" % request.numbers.get("J", 0), request.expiry("N"), b"")
        if found:
            item = items.added(found, direction * request.numbers.get("D", 1))
        if "T" in request.flags:
            item = item._replace(expires_ms=request.expiry("T"))
        item = items.write(request.key, item)
    return b"" if found and "q" in request.flags else request.reply(b"HD", item, "ctv")
