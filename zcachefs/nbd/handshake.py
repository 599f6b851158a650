"""Fixed newstyle negotiation. There is one export, and any name leads to it."""

import os
import struct
from enum import IntEnum, IntFlag
from typing import NamedTuple

from zcachefs.nbd.export import Export
from zcachefs.nbd.origin import BLOCK_BYTES
from zcachefs.nbd.wire import Hangup, Wire

MOST_PAYLOAD_BYTES = 32 << 20
ALLOCATION_ID = 1

_OPTION_MAGIC = b"IHAVEOPT"
_REPLY_MAGIC = 0x3E889045565A9
_FIXED_NEWSTYLE, _NO_ZEROES = 1, 2
_INFO_EXPORT, _INFO_BLOCK_SIZE = 0, 3
_MOST_OPTION_BYTES = 1 << 16
_PADDING_BYTES = 124
_ALLOCATION = b"base:allocation"
_FORBIDDEN = b"the permissions of the origin do not let your user read it"


class Option(IntEnum):
    EXPORT_NAME = 1
    ABORT = 2
    LIST = 3
    INFO = 6
    GO = 7
    STRUCTURED_REPLY = 8
    LIST_META_CONTEXT = 9
    SET_META_CONTEXT = 10


class Reply(IntEnum):
    ACK = 1
    SERVER = 2
    INFO = 3
    META_CONTEXT = 4
    UNSUPPORTED = 1 << 31 | 1
    FORBIDDEN = 1 << 31 | 2
    INVALID = 1 << 31 | 3
    TOO_BIG = 1 << 31 | 9


class Flag(IntFlag):
    """The transmission flags: what the export can do."""

    HAS_FLAGS = 1 << 0
    READ_ONLY = 1 << 1
    FLUSH = 1 << 2
    FUA = 1 << 3
    TRIM = 1 << 5
    WRITE_ZEROES = 1 << 6
    DONT_FRAGMENT = 1 << 7
    MULTI_CONN = 1 << 8
    CACHE = 1 << 10
    FAST_ZERO = 1 << 11


class Terms(NamedTuple):
    structured: bool
    has_block_status: bool
    read_only: bool


async def negotiate(wire: Wire, export: Export, access: int) -> Terms:
    """Returns once transmission begins. `access` is the client's, in the bits of `os.access`."""
    read_only = export.read_only or not access & os.W_OK

    def reply(kind: Reply, data: bytes = b"") -> None:
        wire.unsent += struct.pack(">QIII", _REPLY_MAGIC, option, kind, len(data)) + data

    await wire.send(b"NBDMAGIC" + _OPTION_MAGIC, (_FIXED_NEWSTYLE | _NO_ZEROES).to_bytes(2))
    client_flags, structured, has_status = int.from_bytes(await wire.take(4)), False, False
    while client_flags <= _FIXED_NEWSTYLE | _NO_ZEROES:
        await wire.flush()
        magic, option, length = struct.unpack(">8sII", await wire.take(16))
        if magic != _OPTION_MAGIC or (length > _MOST_OPTION_BYTES and option == Option.EXPORT_NAME):
            break
        has_status &= option != Option.SET_META_CONTEXT  # Even one that fails undoes the last.
        if length > _MOST_OPTION_BYTES:
            reply(Reply.TOO_BIG)
            await wire.skip(length)
            continue
        data = await wire.take(length)
        if option in (Option.EXPORT_NAME, Option.INFO, Option.GO) and not access & os.R_OK:
            if option == Option.EXPORT_NAME:  # Which has no reply for an error.
                break
            reply(Reply.FORBIDDEN, _FORBIDDEN)
            continue
        if option == Option.EXPORT_NAME:
            padding = b"" if client_flags & _NO_ZEROES else bytes(_PADDING_BYTES)
            wire.unsent += _described(export, structured, read_only) + padding
            return Terms(structured, has_status, read_only)
        if option not in set(Option):
            reply(Reply.UNSUPPORTED)
            continue
        if not _is_well_formed(option, data) or (
            option == Option.SET_META_CONTEXT and not structured
        ):
            reply(Reply.INVALID)
            continue
        if option == Option.LIST:
            reply(Reply.SERVER, bytes(4))
        elif option in (Option.INFO, Option.GO):
            reply(Reply.INFO, _INFO_EXPORT.to_bytes(2) + _described(export, structured, read_only))
            reply(
                Reply.INFO,
                struct.pack(">HIII", _INFO_BLOCK_SIZE, 1, BLOCK_BYTES, MOST_PAYLOAD_BYTES),
            )
        elif option == Option.LIST_META_CONTEXT:
            if {_ALLOCATION, b"base:"} & set(_queries(data) or [_ALLOCATION]):
                reply(Reply.META_CONTEXT, bytes(4) + _ALLOCATION)
        elif option == Option.SET_META_CONTEXT and _ALLOCATION in (_queries(data) or ()):
            has_status = True
            reply(Reply.META_CONTEXT, ALLOCATION_ID.to_bytes(4) + _ALLOCATION)
        reply(Reply.ACK)
        structured |= bool(option == Option.STRUCTURED_REPLY)
        if option == Option.GO:
            return Terms(structured, has_status, read_only)
        if option == Option.ABORT:
            await wire.flush()
            break
    raise Hangup


def _is_well_formed(option: int, data: bytes) -> bool:
    if option in (Option.LIST_META_CONTEXT, Option.SET_META_CONTEXT):
        return _queries(data) is not None
    if option not in (Option.INFO, Option.GO):
        return not data or option == Option.ABORT
    name_end = 4 + int.from_bytes(data[:4])
    return len(data) == name_end + 2 + 2 * int.from_bytes(data[name_end : name_end + 2])


def _queries(data: bytes) -> list[bytes] | None:
    """They follow the export's name and their count. None if they do not add up."""
    at = 8 + int.from_bytes(data[:4])
    count, queries = int.from_bytes(data[at - 4 : at]), []
    while at < len(data):
        start, at = at + 4, at + 4 + int.from_bytes(data[at : at + 4])
        queries.append(data[start:at])
    return queries if at == len(data) and count == len(queries) else None


def _described(export: Export, structured: bool, read_only: bool) -> bytes:
    flags = Flag.HAS_FLAGS | Flag.FLUSH | Flag.MULTI_CONN | Flag.CACHE
    flags |= Flag.DONT_FRAGMENT * structured
    changes = Flag.FUA | Flag.TRIM | Flag.WRITE_ZEROES | Flag.FAST_ZERO
    flags |= Flag.READ_ONLY if read_only else changes
    return struct.pack(">QH", export.size_bytes, flags)
