"""libnbd's asynchronous calls. It is loaded when the first handle is made."""

import ctypes
import errno
import os
import select
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from typing import Any

from zcachefs.errors import UsageError

NO_HOLE, FAST_ZERO = 2, 16

_ALLOCATION = b"base:allocation"
_POLL_EVENTS = 0, select.POLLIN, select.POLLOUT, select.POLLIN | select.POLLOUT
"""By direction."""
_OnExtents = ctypes.CFUNCTYPE(
    c_int, c_void_p, c_char_p, c_uint64, POINTER(c_uint32), c_size_t, POINTER(c_int)
)


class _Closure(ctypes.Structure):
    _fields_ = (("callback", c_void_p), ("user_data", c_void_p), ("free", c_void_p))


_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "aio_pread": (c_int64, c_void_p, c_size_t, c_uint64, _Closure, c_uint32),
    "aio_pwrite": (c_int64, c_void_p, c_size_t, c_uint64, _Closure, c_uint32),
    "aio_flush": (c_int64, _Closure, c_uint32),
    "aio_trim": (c_int64, c_uint64, c_uint64, _Closure, c_uint32),
    "aio_zero": (c_int64, c_uint64, c_uint64, _Closure, c_uint32),
    "aio_block_status": (c_int64, c_uint64, c_uint64, _Closure, _Closure, c_uint32),
    "aio_command_completed": (c_int, c_uint64),
    "aio_peek_command_completed": (c_int64,),
    "get_size": (c_int64,),
    "get_block_size": (c_int64, c_int),
}
"""The result, then what follows the handle. Others take and give only ints and strings."""


@cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libnbd.so.0")
    except OSError:
        raise UsageError("a remote origin needs libnbd; install the package libnbd0") from None
    library.nbd_create.restype, library.nbd_get_error.restype = c_void_p, c_char_p
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, f"nbd_{name}")
        function.restype, function.argtypes = result, [c_void_p, *arguments]
    return library


class Handle:
    """One connection, for one thread. Failures are `OSError`.

    A command returns its cookie. What it was given is kept alive until it is retired.
    """

    def __init__(self) -> None:
        self._library = _library()
        self._handle = c_void_p(self._library.nbd_create())
        if not self._handle:
            raise MemoryError
        self._in_use: dict[int, object] = {}

    def connect(self, uri: str) -> None:
        """Only begins to."""
        self._call("add_meta_context", _ALLOCATION)
        self._call("set_uri_allow_local_file", 1)  # The certificates of an nbds:// URI.
        self._call("aio_connect_uri", os.fsencode(uri))

    def close(self) -> None:
        self._library.nbd_aio_disconnect(self._handle, 0)  # A courtesy, which may fail.
        self._library.nbd_close(self._handle)

    @property
    def fd(self) -> int:
        return self._call("aio_get_fd")

    @property
    def poll_events(self) -> int:
        return _POLL_EVENTS[self._call("aio_get_direction")]

    @property
    def is_connecting(self) -> bool:
        return self._call("aio_is_connecting") > 0

    @property
    def has_ended(self) -> bool:
        return bool(self._call("aio_is_dead") or self._call("aio_is_closed"))

    def notify(self, events: int) -> None:
        """Of what `poll` found. Raises if the connection has ended."""
        is_awaited = self.poll_events & select.POLLIN
        can_read = events & ~select.POLLOUT and is_awaited
        self._call("aio_notify_read" if can_read else "aio_notify_write")
        if self.has_ended:
            raise OSError(errno.ENOTCONN, "the server closed the connection")

    def size_bytes(self) -> int:
        return self._call("get_size")

    def block_sizes(self) -> tuple[int, int]:
        """The least and the most of a request; 0 where the server does not say."""
        return self._call("get_block_size", 0), self._call("get_block_size", 2)

    def is_read_only(self) -> bool:
        return self._call("is_read_only") > 0

    def can(self, what: str) -> bool:
        if what == "block_status":
            return self._call("can_meta_context", _ALLOCATION) > 0
        return self._call(f"can_{what}") > 0

    def read(self, offset: int, into: memoryview) -> int:
        buffer = (ctypes.c_char * len(into)).from_buffer(into)
        return self._command(buffer, "pread", buffer, len(into), offset)

    def write(self, offset: int, data: bytes) -> int:
        return self._command(data, "pwrite", data, len(data), offset)

    def flush(self) -> int:
        return self._command(None, "flush")

    def trim(self, offset: int, length: int) -> int:
        return self._command(None, "trim", length, offset)

    def zero(self, offset: int, length: int, flags: int) -> int:
        return self._command(None, "zero", length, offset, flags=flags)

    def block_status(
        self, offset: int, length: int, most: int, tell: Callable[[list[int]], object]
    ) -> int:
        """It is told of lengths and states in turn."""

        def on_extents(_: int, __: bytes, ___: int, entries: Any, count: int, ____: Any) -> int:
            tell(entries[: min(count, 2 * most)])
            return 0

        callback = _OnExtents(on_extents)
        closure = _Closure(ctypes.cast(callback, c_void_p))
        return self._command(callback, "block_status", length, offset, closure)

    def retire(self) -> tuple[int, OSError | None] | None:
        """A command that has ended, if one has, and how."""
        if not (self._in_use and (cookie := self._call("aio_peek_command_completed"))):
            return None
        del self._in_use[cookie]
        try:
            self._call("aio_command_completed", cookie)
        except OSError as error:
            return cookie, error
        return cookie, None

    def _command(self, kept: object, name: str, *arguments: object, flags: int = 0) -> int:
        cookie = self._call(f"aio_{name}", *arguments, _Closure(), flags)
        self._in_use[cookie] = kept
        return cookie

    def _call(self, name: str, *arguments: object) -> int:
        result: int = getattr(self._library, f"nbd_{name}")(self._handle, *arguments)
        if result < 0:
            message = (self._library.nbd_get_error() or b"").decode(errors="replace")
            raise OSError(self._library.nbd_get_errno() or errno.EIO, message.partition(": ")[2])
        return result
