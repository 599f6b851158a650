"""One connection's commands, run in order. Knows no socket."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

from zcachefs.errors import DeviceError
from zcachefs.memcached import classic, meta
from zcachefs.memcached.admin import Admin
from zcachefs.memcached.items import ClientError, Items
from zcachefs.memcached.parser import BAD_FORMAT, LINE_TOO_LONG, MOST_KEY_BYTES, TOO_LARGE, Parser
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
        self.pending: deque[tuple[list[bytes], bytes | None, bytes | None]] = deque()
        self.unsent = bytearray()
        self.is_over = False

    def feed(self, data: bytes | bytearray) -> None:
        self.pending += self._parser.feed(data)

    def run(self) -> None:
        """Until nothing is pending or there is plenty to send. Repeat it after `WouldBlock`."""
        if self._admin.flush_at_ms:
            self._admin.flush_if_due()
        pending, unsent, items, table = self.pending, self.unsent, self._items, self._table
        while pending and len(unsent) < _MOST_UNSENT_BYTES:
            words, data, fault = pending[0]
            handler, least, most = table.get(words[0], _NOT_IN_TABLE)
            try:
                if fault:
                    reply = self._refuse(words, fault)
                elif handler is None:
                    if not self._retrieve(words):
                        return
                    reply = b""
                elif not least <= len(words) <= most:
                    reply, most = _ERROR, _ANY
                elif len(words) > 1 and len(words[1]) > MOST_KEY_BYTES:
                    reply = BAD_FORMAT
                else:
                    reply = handler(items, words, data)
            except (ClientError, DeviceError) as error:
                reply = b"" if self._give_up() else _complaint(error)
            if words[-1] != b"noreply" or most in (0, _ANY):
                unsent += reply
            pending.popleft()
            if self.is_over:
                pending.clear()

    def close(self) -> None:
        self._retrieval.abandon()

    def _retrieve(self, words: list[bytes]) -> bool:
        """Any line that is not in the table. False if its reply is not yet whole."""
        if len(words) >= _RETRIEVALS.get(words[0], _ANY):
            later = self._later_keys()
            return self._retrieval.advance(words, later, self.unsent, _MOST_UNSENT_BYTES)
        self.is_over = words[0] == b"quit"
        self.unsent += b"" if self.is_over else _ERROR
        return True

    def _later_keys(self) -> Iterator[bytes]:
        """Of the lookups that follow, with nothing in between that could change them."""
        for words, _, _ in islice(self.pending, 1, None):
            if words[0] not in (b"get", b"gets") or max(map(len, words)) > MOST_KEY_BYTES:
                return
            yield from words[1:]

    def _refuse(self, words: list[bytes], fault: bytes) -> bytes:
        if fault is TOO_LARGE and words[0] in (b"set", b"ms"):  # The old value is out of date.
            self._items.cache.delete(self._items.root, words[1])
        self.is_over = fault is LINE_TOO_LONG
        return fault

    def _give_up(self) -> bool:
        self.is_over = self._retrieval.abandon()
        return self.is_over


def _complaint(error: ClientError | DeviceError) -> bytes:
    if isinstance(error, ClientError):
        return b"CLIENT_ERROR %b\r\n" % error.args[0]
    return f"SERVER_ERROR {printable(str(error))}\r\n".encode()
