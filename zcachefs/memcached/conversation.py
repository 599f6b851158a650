"""One connection's commands, run in order. Knows no socket."""

from collections import deque
from collections.abc import Callable

from zcachefs.errors import DeviceError, NotANumberError
from zcachefs.memcached import classic, meta
from zcachefs.memcached.admin import Admin
from zcachefs.memcached.items import ClientError, Items
from zcachefs.memcached.parser import BAD_FORMAT, LINE_TOO_LONG, MOST_KEY_BYTES, TOO_LARGE, Parser
from zcachefs.memcached.plain import Plain
from zcachefs.memcached.retrieval import Retrieval
from zcachefs.text.escaping import printable

_MOST_UNSENT_BYTES = 1 << 18
_ANY = 1 << 20
_ERROR = b"ERROR\r\n"
_NOT_IN_TABLE = None, 0, 0
_RETRIEVALS = {b"get": 2, b"gets": 2, b"gat": 3, b"gats": 3}


Command = tuple[Callable[[Items, list[bytes], bytes | None], bytes], int, int]
"""The handler, and the least and most words. Where there is a most, the last may be `noreply`."""


def command_table(admin: Admin) -> dict[bytes, Command]:
    storing = b"set", b"add", b"replace", b"append", b"prepend"
    return {
        **dict.fromkeys(storing, (classic.store, 5, 6)),
        b"cas": (classic.store, 6, 7),
        **dict.fromkeys((b"incr", b"decr"), (classic.arithmetic, 3, 4)),
        b"touch": (classic.touch, 3, 4),
        b"delete": (classic.delete, 2, 4),
        b"flush_all": (admin.flush_all, 1, 3),
        b"verbosity": (admin.verbosity, 2, 3),
        b"stats": (admin.stats, 1, _ANY),
        b"version": (admin.version, 1, _ANY),
        b"mg": (meta.get, 2, _ANY),
        b"ms": (meta.store, 2, _ANY),
        b"md": (meta.delete, 2, _ANY),
        b"ma": (meta.arithmetic, 2, _ANY),
        b"mn": (lambda *_: b"MN\r\n", 1, _ANY),
    }


class Conversation:
    def __init__(self, items: Items, admin: Admin) -> None:
        self._items = items
        self._admin = admin
        self._table = command_table(admin)
        self._parser = Parser(items.most_value_bytes)
        self._retrieval = Retrieval(items)
        self._plain = Plain(items, self._retrieval)
        self.pending: deque[tuple[list[bytes], bytes | None, bytes | None]] = deque()
        self.unsent = bytearray()
        self.is_over = False

    def feed(self, data: bytes | bytearray) -> None:
        self.pending += self._parser.feed(data)

    def run(self) -> None:
        """Until nothing is pending or there is plenty to send. Repeat it after `WouldBlock`."""
        if self._admin.flush_at_ms:
            self._admin.flush_if_due()
        pending, unsent = self.pending, self.unsent
        while pending and len(unsent) < _MOST_UNSENT_BYTES:
            try:
                if file := self._retrieval.file:
                    self._retrieval.stream(file, unsent)
                elif not self._plain.answer(pending, unsent, _MOST_UNSENT_BYTES):
                    self._answer(*pending[0])
            except (ClientError, NotANumberError, DeviceError) as error:
                self._finish(b"" if self._give_up() else _complaint(error))

    def close(self) -> None:
        self._retrieval.abandon()

    def _answer(self, words: list[bytes], data: bytes | None, fault: bytes | None) -> None:
        """A command that is not plain. It stays pending if its reply is not yet whole."""
        handler, least, most = self._table.get(words[0], _NOT_IN_TABLE)
        if fault:
            self._finish(self._refuse(words, fault))
        elif len(words) >= _RETRIEVALS.get(words[0], _ANY):
            if max(map(len, words)) > MOST_KEY_BYTES:
                self._finish(BAD_FORMAT)
            elif self._retrieval.touch(words, self.unsent, _MOST_UNSENT_BYTES):
                self._finish(b"END\r\n")
        elif handler is None or not least <= len(words) <= most:
            self.is_over = words[0] == b"quit"
            self._finish(b"" if self.is_over else _ERROR)
        elif len(words) > 1 and len(words[1]) > MOST_KEY_BYTES:
            self._finish(BAD_FORMAT)
        else:
            self._finish(handler(self._items, words, data))

    def _finish(self, reply: bytes) -> None:
        words = self.pending.popleft()[0]
        _, least, most = self._table.get(words[0], _NOT_IN_TABLE)
        if words[-1] != b"noreply" or not least <= len(words) <= most < _ANY:
            self.unsent += reply
        if self.is_over:
            self.pending.clear()

    def _refuse(self, words: list[bytes], fault: bytes) -> bytes:
        if fault is TOO_LARGE and words[0] in (b"set", b"ms"):  # The old value is out of date.
            self._items.delete(words[1])
        self.is_over = fault is LINE_TOO_LONG
        return fault

    def _give_up(self) -> bool:
        self._plain.answered = 0
        self.is_over = self._retrieval.abandon()
        return self.is_over


def _complaint(error: Exception) -> bytes:
    if isinstance(error, NotANumberError):
        return b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\n"
    if isinstance(error, ClientError):
        return b"CLIENT_ERROR %b\r\n" % error.args[0]
    return f"SERVER_ERROR {printable(str(error))}\r\n".encode()
