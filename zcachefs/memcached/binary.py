"""The binary protocol, as memcached 1.6.18 answers it."""

import struct
from itertools import takewhile

from zcachefs.cache import Record
from zcachefs.cache.attributes import meta_of_client_flags
from zcachefs.cache.keyspace import Item
from zcachefs.cache.streams import Snapshot
from zcachefs.errors import NoSpaceError, NotANumberError, TooLargeError
from zcachefs.memcached.conversation import Backend, Conversation
from zcachefs.memcached.figures import VERSION
from zcachefs.memcached.flows import size_of
from zcachefs.memcached.items import Outcome
from zcachefs.memcached.packets import Packet, Packets, Status, response_head
from zcachefs.text.escaping import printable

_MOST_SENT_BYTES = (1 << 31) - 1024
"""Clients take a length for signed."""
_NO_FIRST_VALUE = 0xFFFFFFFF
"""As a counter's expiry time."""
_MESSAGES = {
    Status.NOT_FOUND: b"Not found",
    Status.EXISTS: b"Data exists for key.",
    Status.TOO_LARGE: b"Too large.",
    Status.INVALID: b"Invalid arguments",
    Status.NOT_STORED: b"Not stored.",
    Status.NOT_A_NUMBER: b"Non-numeric server-side value for incr or decr",
    Status.AUTHENTICATION_ERROR: b"This server checks no credentials; connect without them.",
    Status.UNKNOWN_COMMAND: b"Unknown command",
}
"""Clients compare some of them."""
_NOT_STORED = {"add": Status.EXISTS, "replace": Status.NOT_FOUND}


class Binary(Conversation[Packet]):
    def __init__(self, backend: Backend) -> None:
        super().__init__(backend, Packets(backend.items.most_value_bytes))

    def _answer(self, room_bytes: int) -> None:
        packet = self._pending[0]
        if _is_get(packet):
            self._get_row(room_bytes)
            return
        if packet.fault:
            self._refuse(packet)
        else:
            self._perform(packet, packet.operation.verb)
        self._pending.popleft()

    def _complain(self, error: Exception) -> None:
        packet = self._pending.popleft()
        if isinstance(error, NotANumberError | TooLargeError):
            is_size = isinstance(error, TooLargeError)
            self._respond(packet, Status.TOO_LARGE if is_size else Status.NOT_A_NUMBER)
        else:
            status = Status.NO_MEMORY if isinstance(error, NoSpaceError) else Status.INTERNAL_ERROR
            self._respond(packet, status, printable(str(error)).encode())

    def _perform(self, packet: Packet, verb: str) -> None:
        items, key = self._items, packet.key
        if packet.operation.has_value:
            self._store(packet, verb)
        elif verb in ("incr", "decr"):
            self._count(packet, verb)
        elif verb == "delete":
            self._respond(packet, Status[items.remove(key, packet.token or None).name])
        elif verb == "gat":
            self._send(packet, items.renew(key, _seconds(packet.extras), fetches=True))
        elif verb == "touch":
            if head := items.renew(key, _seconds(packet.extras), fetches=False):
                item = Item.of(head)
                self._begin_hit(packet, item.flags, 0, item.token)
            else:
                self._respond(packet, Status.NOT_FOUND)
        elif verb == "stat":
            self._stat(packet)
        else:
            if verb == "flush":
                self._backend.flushes.flush(_seconds(packet.extras), items.rights)
            self._respond(packet, Status.DONE, VERSION.encode() if verb == "version" else b"")
            self.is_over = verb == "quit"

    def _refuse(self, packet: Packet) -> None:
        if packet.fault is Status.TOO_LARGE:
            self._items.turn_away(packet.operation.verb.encode(), packet.key)
        self._respond(packet, packet.fault)
        self.is_over = packet.fault is Status.INVALID

    def _get_row(self, room_bytes: int) -> None:
        """With their reads in flight together, up to a chunked value."""
        items = self._items
        keys = [packet.key for packet in takewhile(_is_get, self._pending)]
        for record in items.cache.get_each(items.folder, keys, 0, room_bytes):
            is_hit = self._send(self._pending[0], items.rights.readable(record))
            items.count_gets(is_hit, not is_hit)
            self._pending.popleft()
            if self._flow:
                break

    def _send(self, packet: Packet, head: Record | None) -> bool:
        """False for a miss."""
        if found := self._items.fetch(packet.key, head) if head else None:
            item, value = Item.of(found[0]), found[1]
            if isinstance(value, Snapshot) and value.size_bytes > _MOST_SENT_BYTES:
                value.close()
                raise TooLargeError("object too large for the binary protocol")
            self._begin_hit(packet, item.flags, size_of(value), item.token)
            self._add_value(value)
        elif packet.operation.returns_key and not packet.operation.is_quiet:
            self.unsent += response_head(packet, Status.NOT_FOUND, b"", packet.key, 0, 0)
        elif not packet.operation.is_quiet:
            self._respond(packet, Status.NOT_FOUND)
        return found is not None

    def _begin_hit(self, packet: Packet, flags: int, size_bytes: int, token: int) -> None:
        key = packet.key if packet.operation.returns_key else b""
        self.unsent += response_head(packet, Status.DONE, flags.to_bytes(4), key, size_bytes, token)

    def _store(self, packet: Packet, verb: str) -> None:
        """With a token, `add` and `replace` are a `cas` just as `set` is."""
        meta = meta_of_client_flags(int.from_bytes(packet.extras[:4]))
        item = Item(packet.value, self._items.expiry(_seconds(packet.extras)), meta)
        mode = b"set" if packet.token and packet.extras else verb.encode()
        outcome, token = self._items.store(mode, packet.key, item, packet.token or None)
        status = Status[outcome.name]
        if outcome is Outcome.NOT_STORED:
            status = _NOT_STORED.get(verb, status)
        self._respond(packet, status, token=token)

    def _count(self, packet: Packet, verb: str) -> None:
        amount, initial, seconds = struct.unpack(">QQI", packet.extras)
        first = Item(b"%d" % initial, self._items.expiry(seconds))
        outcome, item = self._items.count(
            verb, packet.key, amount, packet.token, None if seconds == _NO_FIRST_VALUE else first
        )
        if item:
            self._respond(packet, Status.DONE, int(item.value).to_bytes(8), item.token)
        else:
            self._respond(packet, Status[outcome.name])

    def _stat(self, packet: Packet) -> None:
        figures = self._backend.figures
        if packet.key == b"reset":
            figures.reset()
        group = {} if packet.key == b"reset" else figures.group(packet.key)
        for name, value in (group or {}).items():
            text = str(value).encode()
            self.unsent += response_head(packet, Status.DONE, b"", name.encode(), len(text), 0)
            self.unsent += text
        self._respond(packet, Status.NOT_FOUND if group is None else Status.DONE)

    def _respond(self, packet: Packet, status: Status, value: bytes = b"", token: int = 0) -> None:
        if status or not packet.operation.is_quiet:
            value = value or _MESSAGES.get(status, b"")
            self.unsent += response_head(packet, status, b"", b"", len(value), token) + value


def _is_get(packet: Packet) -> bool:
    return packet.operation.verb == "get" and not packet.fault


def _seconds(extras: bytes) -> int:
    """The expiry time, which comes last."""
    return int.from_bytes(extras[-4:])
