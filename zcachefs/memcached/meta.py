"""The meta commands. Each is given its words and data, and returns its reply."""

import base64
import binascii

from zcachefs.cache.attributes import meta_of_client_flags
from zcachefs.cache.keyspace import Item
from zcachefs.memcached.items import (
    BAD_LINE,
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
_DIRECTIONS = {b"I": "incr", b"+": "incr", b"D": "decr", b"-": "decr"}


class Request:
    def __init__(self, items: Items, key: bytes, words: list[bytes]) -> None:
        self._items = items
        self._given_key = self.key = key
        self.flags = {chr(word[0]): word[1:] for word in words}
        if len(key) > MOST_KEY_BYTES:
            raise ClientError(BAD_LINE)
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
                facts["t"] = self._items.seconds_left(item.expires_ms)
                words.append(b"%b%d" % (name.encode(), facts.get(name, 0)))
        return b" ".join(words) + tail + b"\r\n"


def key_of(items: Items, word: bytes, flags: list[bytes]) -> bytes:
    """Decoded if the flags have `b`, whatever the others are."""
    return Request(items, word, [b"b"] * (b"b" in flags)).key


def get(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    """The cache keeps no time of last access, so `h` and `l` are always 0."""
    request = Request(items, words[1], words[2:])
    with items.mutex:
        found = item = items.read(request.key)
        won = item is None and "N" in request.flags
        if won:
            item = Item(b"", request.expiry("N"), b"")
        if item is None:
            _count_get(items, request, is_hit=False)
            return b"" if "q" in request.flags else request.reply(b"EN")
        if "T" in request.flags:
            item = item._replace(expires_ms=request.expiry("T"))
        sent = item.state & TOKEN_SENT
        seconds_left = items.seconds_left(item.expires_ms)
        running_out = item.expires_ms and seconds_left < request.numbers.get("R", seconds_left)
        won = not sent and bool(won or running_out or item.state & STALE)
        item = item._replace(state=item.state | TOKEN_SENT * won)
        if item != found:
            item = items.amend(request.key, item)
    _count_get(items, request, is_hit=found is not None)
    tail = b" Z" * bool(sent) + b" X" * (item.state & STALE) + b" W" * won
    return request.reply(b"HD", item, "cfhlstv", tail)


def store(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    if data is None:
        raise ClientError(BAD_LINE)
    request = Request(items, words[1], words[3:])
    mode = _STORE_MODES.get(request.flags.get("M", b"S").upper())
    if mode is None:
        raise ClientError(b"invalid mode for ms M token")
    meta = meta_of_client_flags(unsigned(request.flags.get("F", b"0"), 32))
    item = Item(data, request.expiry("T"), meta)
    wanted = request.numbers.get("C")
    outcome, token = items.store(mode, request.key, item, wanted, "I" in request.flags)
    if outcome is Outcome.DONE and "q" in request.flags:
        return b""
    return request.reply(outcome.meta_code, item._replace(token=token), "c")


def delete(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    request = Request(items, words[1], words[2:])
    if "I" in request.flags:
        outcome = _invalidate(items, request)
    else:
        outcome = items.remove(request.key, request.numbers.get("C"))
    is_quiet = outcome is Outcome.DONE and "q" in request.flags
    return b"" if is_quiet else request.reply(outcome.meta_code)


def arithmetic(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    request = Request(items, words[1], words[2:])
    verb, numbers = _DIRECTIONS.get(request.flags.get("M", b"I").upper()), request.numbers
    if verb is None:
        raise ClientError(b"invalid mode for ma M token")
    first = Item(b"%d" % numbers.get("J", 0), request.expiry("N")) if "N" in numbers else None
    expires_ms = request.expiry("T") if "T" in numbers else None
    outcome, item = items.count(
        verb, request.key, numbers.get("D", 1), numbers.get("C"), first, expires_ms
    )
    if item is None:
        return request.reply(outcome.meta_code)
    is_quiet = outcome is Outcome.DONE and "q" in request.flags
    return b"" if is_quiet else request.reply(b"HD", item, "ctv")


def _count_get(items: Items, request: Request, *, is_hit: bool) -> None:
    verb = "touch" if "T" in request.flags else "get"
    items.tally[f"{verb}_hits" if is_hit else f"{verb}_misses"] += 1
    items.cache.count_lookups(hits=is_hit, misses=not is_hit)


def _invalidate(items: Items, request: Request) -> Outcome:
    with items.mutex:
        if (item := items.read(request.key)) is None:
            return Outcome.NOT_FOUND
        if request.numbers.get("C", item.token) != item.token:
            return Outcome.EXISTS
        expires_ms = request.expiry("T") if "T" in request.flags else item.expires_ms
        items.amend(request.key, item._replace(expires_ms=expires_ms, token=0, state=STALE))
        return Outcome.DONE
