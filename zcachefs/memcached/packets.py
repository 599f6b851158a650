"""The binary protocol's requests and responses, as they are on the wire."""

import struct
from enum import IntEnum
from typing import NamedTuple

from zcachefs.memcached.parser import MOST_KEY_BYTES

REQUEST_MAGIC = 0x80

_RESPONSE_MAGIC = 0x81
_HEADER = struct.Struct(">BBHBxHIIQ")
_MOST_PACKETS = 64


class Status(IntEnum):
    DONE = 0
    NOT_FOUND = 1
    EXISTS = 2
    TOO_LARGE = 3
    INVALID = 4
    NOT_STORED = 5
    NOT_A_NUMBER = 6
    AUTHENTICATION_ERROR = 0x20
    UNKNOWN_COMMAND = 0x81
    NO_MEMORY = 0x82
    INTERNAL_ERROR = 0x84


class Operation(NamedTuple):
    verb: str
    extras_bytes: tuple[int, ...] = (0,)
    has_key: tuple[bool, ...] = (True,)
    has_value: bool = False
    returns_key: bool = False
    is_quiet: bool = False
    """A lookup that misses then gets no response, nor does anything else that succeeds."""


_NO_KEY = (False,)
_BY_CODES = {
    (0x00, 0x09): Operation("get"),
    (0x0C, 0x0D): Operation("get", returns_key=True),
    (0x1D, 0x1E): Operation("gat", (4,)),
    (0x23, 0x24): Operation("gat", (4,), returns_key=True),
    (0x1C,): Operation("touch", (4,)),
    (0x01, 0x11): Operation("set", (8,), has_value=True),
    (0x02, 0x12): Operation("add", (8,), has_value=True),
    (0x03, 0x13): Operation("replace", (8,), has_value=True),
    (0x0E, 0x19): Operation("append", has_value=True),
    (0x0F, 0x1A): Operation("prepend", has_value=True),
    (0x04, 0x14): Operation("delete"),
    (0x05, 0x15): Operation("incr", (20,)),
    (0x06, 0x16): Operation("decr", (20,)),
    (0x07, 0x17): Operation("quit", has_key=_NO_KEY),
    (0x08, 0x18): Operation("flush", (0, 4), _NO_KEY),
    (0x0A,): Operation("noop", has_key=_NO_KEY),
    (0x0B,): Operation("version", has_key=_NO_KEY),
    (0x10,): Operation("stat", has_key=(False, True)),
}
"""The second code is the quiet one."""
_OPERATIONS = {
    code: operation._replace(is_quiet=code != codes[0])
    for codes, operation in _BY_CODES.items()
    for code in codes
}
_UNKNOWN = Operation("")
_SASL_CODES = 0x20, 0x21, 0x22
"""Clients take "unknown command" in answer to these for a login that has succeeded."""


class Packet(NamedTuple):
    code: int
    operation: Operation
    opaque: int
    token: int
    fault: Status
    """Nothing follows one that is `INVALID`."""
    extras: bytes = b""
    key: bytes = b""
    value: bytes = b""


def response_head(
    packet: Packet, status: Status, extras: bytes, key: bytes, value_bytes: int, token: int
) -> bytes:
    """All but the value."""
    sizes = len(key), len(extras), status, len(extras) + len(key) + value_bytes
    return _HEADER.pack(_RESPONSE_MAGIC, packet.code, *sizes, packet.opaque, token) + extras + key


class Packets:
    """A `conversation.Parser`."""

    is_mid_line = False

    def __init__(self, most_value_bytes: int) -> None:
        self._most_value_bytes = most_value_bytes
        self._rest = bytearray()
        self._to_skip = 0
        self.awaited_bytes = 0

    @property
    def held_bytes(self) -> int:
        return len(self._rest)

    def feed(self, data: bytes) -> None:
        self._rest += data

    def take(self) -> list[Packet]:
        packets: list[Packet] = []
        while len(packets) < _MOST_PACKETS and (packet := self._next()):
            packets.append(packet)
        return packets

    def _next(self) -> Packet | None:
        rest = self._rest
        if skipped := min(self._to_skip, len(rest)):
            del rest[:skipped]
            self._to_skip -= skipped
        if len(rest) < _HEADER.size:
            return None
        magic, code, key_bytes, extras_bytes, _, size, opaque, token = _HEADER.unpack_from(rest)
        operation, value_bytes = _OPERATIONS.get(code, _UNKNOWN), size - extras_bytes - key_bytes
        is_well_formed = operation is _UNKNOWN or (
            extras_bytes in operation.extras_bytes
            and bool(key_bytes) in operation.has_key
            and (operation.has_value or not value_bytes)
        )
        if magic != REQUEST_MAGIC or value_bytes < 0 or key_bytes > MOST_KEY_BYTES:
            is_well_formed = False
        if not is_well_formed:
            self._to_skip = 1 << 62
            return Packet(code, operation, opaque, token, Status.INVALID)
        fault = Status.TOO_LARGE if value_bytes > self._most_value_bytes else Status.DONE
        if operation is _UNKNOWN:
            fault = Status.AUTHENTICATION_ERROR if code in _SASL_CODES else Status.UNKNOWN_COMMAND
        key_at = _HEADER.size + extras_bytes
        value_at = key_at + key_bytes
        self.awaited_bytes = end = value_at if fault else value_at + value_bytes
        if len(rest) < end:
            return None
        with memoryview(rest) as view:
            extras, key = bytes(view[_HEADER.size : key_at]), bytes(view[key_at:value_at])
            value = bytes(view[value_at:end])
        del rest[:end]
        self.awaited_bytes, self._to_skip = 0, value_bytes if fault else 0
        return Packet(code, operation, opaque, token, fault, extras, key, value)
