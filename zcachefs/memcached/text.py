"""The text protocol: which command goes where, and how replies end."""

from collections.abc import Callable

from zcachefs.cache import Record
from zcachefs.cache.keyspace import Item
from zcachefs.errors import NotANumberError
from zcachefs.memcached import classic, dumps, meta
from zcachefs.memcached.conversation import Backend, Conversation
from zcachefs.memcached.figures import VERSION
from zcachefs.memcached.flows import Flow, size_of
from zcachefs.memcached.items import BAD_LINE, ClientError, Items, signed, unsigned
from zcachefs.memcached.parser import (
    BAD_FORMAT,
    HTTP,
    LAST,
    LINE_TOO_LONG,
    MORE,
    MOST_KEY_BYTES,
    RETRIEVALS,
    TOO_LARGE,
    Parser,
)
from zcachefs.memcached.plain import Plain
from zcachefs.text.escaping import printable

_ANY = 1 << 20
_ERROR, _END, _OK = b"ERROR\r\n", b"END\r\n", b"OK\r\n"

_Line = tuple[list[bytes], bytes | None, bytes | None]
_ON_KEYS: dict[bytes, tuple[Callable[[Items, list[bytes], bytes | None], bytes], int, int]] = {
    **dict.fromkeys((b"set", b"add", b"replace", b"append", b"prepend"), (classic.store, 5, 6)),
    b"cas": (classic.store, 6, 7),
    **dict.fromkeys((b"incr", b"decr"), (classic.arithmetic, 3, 4)),
    b"touch": (classic.touch, 3, 4),
    b"delete": (classic.delete, 2, 4),
    b"mg": (meta.get, 2, _ANY),
    b"ms": (meta.store, 2, _ANY),
    b"md": (meta.delete, 2, _ANY),
    b"ma": (meta.arithmetic, 2, _ANY),
    b"me": (dumps.debug, 2, _ANY),
}
"""The handler, and the least and most words. Where there is a most, the last may be `noreply`."""


class Text(Conversation[_Line]):
    def __init__(self, backend: Backend) -> None:
        super().__init__(backend, Parser(backend.items.most_value_bytes))
        self._plain = Plain(self._items)
        self._has_failed = False
        """In a long retrieval, so that its remaining pieces get no reply."""

    def _answer(self, room_bytes: int) -> None:
        if self._has_failed:
            self._has_failed = self._pending.popleft()[2] is MORE
        elif not self._plain.answer(self._pending, self.unsent, room_bytes, self._send):
            words, data, remark = self._pending[0]
            if remark is MORE or remark is LAST or len(words) > RETRIEVALS.get(words[0], _ANY):
                self._retrieve(words, b"" if remark is MORE else _END)
            else:
                self._finish(self._refuse(words, remark) if remark else self._perform(words, data))

    def _complain(self, error: Exception) -> None:
        if isinstance(error, NotANumberError):
            reply = b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\n"
        elif isinstance(error, ClientError):
            reply = b"CLIENT_ERROR %b\r\n" % error.args[0]
        else:
            reply = f"SERVER_ERROR {printable(str(error))}\r\n".encode()
        self._has_failed = self._pending[0][2] is MORE
        self._finish(reply)

    def _finish(self, reply: bytes | Flow) -> None:
        words, self._plain.answered = self._pending.popleft()[0], 0
        if not isinstance(reply, bytes):
            self._flow = reply
        elif not _wants_no_reply(words):
            self.unsent += reply

    def _retrieve(self, words: list[bytes], end: bytes) -> None:
        """The next key of a retrieval that `Plain` does not take, such as a `gat`."""
        first = RETRIEVALS[words[0]]
        if not self._plain.answered and max(map(len, words)) > MOST_KEY_BYTES:
            raise ClientError(BAD_LINE)
        seconds = signed(words[1], classic.BAD_EXPIRY) if first > 1 else 0
        if first + self._plain.answered == len(words):
            self._finish(end)
            return
        key, with_token = words[first + self._plain.answered], words[0] == b"gats"
        if head := self._items.renew(key, seconds, fetches=True):
            self._send(key, head, with_token)
        self._plain.answered += 1

    def _send(self, key: bytes, head: Record, with_token: bool) -> bool:
        """False if it has gone."""
        if found := self._items.fetch(key, head):
            item, value = Item.of(found[0]), found[1]
            token = b" %d" % item.token if with_token else b""
            self.unsent += b"VALUE %b %d %d%b\r\n" % (key, item.flags, size_of(value), token)
            self._add_value(value, b"\r\n")
        return found is not None

    def _refuse(self, words: list[bytes], fault: bytes) -> bytes:
        if fault is TOO_LARGE and words[0] == b"ms":
            self._items.turn_away(b"set", meta.key_of(self._items, words[1], words[3:]))
        elif fault is TOO_LARGE:
            self._items.turn_away(words[0], words[1])
        self.is_over = fault is LINE_TOO_LONG or fault is HTTP
        return b"" if fault is HTTP else fault

    def _perform(self, words: list[bytes], data: bytes | None) -> bytes | Flow:
        if words[0] not in _ON_KEYS:
            return self._administer(words)
        handler, least, most = _ON_KEYS[words[0]]
        if not least <= len(words) <= most:
            return _ERROR
        return BAD_FORMAT if len(words[1]) > MOST_KEY_BYTES else handler(self._items, words, data)

    def _administer(self, words: list[bytes]) -> bytes | Flow:
        match words:
            case [b"mn", *_]:
                return b"MN\r\n"
            case [b"version", *_]:
                return f"VERSION {VERSION}\r\n".encode()
            case [b"quit", *_]:
                self.is_over = True
                return b""
            case [b"verbosity", level] | [b"verbosity", level, _]:
                unsigned(level, 32)
                return _OK
            case [b"flush_all", *rest] if len(rest) <= 2:
                seconds = 0 if rest in ([], [b"noreply"]) else signed(rest[0], classic.BAD_EXPIRY)
                self._backend.flushes.flush(seconds, self._items.rights)
                return _OK
            case [b"lru_crawler", b"metadump", _]:
                return dumps.metadump(self._items, words)
            case [b"stats", b"cachedump", *_]:
                return dumps.cachedump(self._items, words)
            case [b"stats", b"reset", *_]:
                self._backend.figures.reset()
                return b"RESET\r\n"
            case [b"stats", *rest] if group := self._backend.figures.group(b"".join(rest[:1])):
                lines = (f"STAT {name} {value}\r\n" for name, value in group.items())
                return "".join(lines).encode() + _END
        return _ERROR


def _wants_no_reply(words: list[bytes]) -> bool:
    if words[-1] != b"noreply":
        return False
    if words[0] in (b"flush_all", b"verbosity"):
        return len(words) <= 3
    _, least, most = _ON_KEYS.get(words[0], (None, 0, 0))
    return least <= len(words) <= most < _ANY
