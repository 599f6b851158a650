"""A cache that this process owns.

Ctrl-C, or any signal handler that raises, must not leave the cache half changed. So on the caller's
thread a change runs only in compiled code, this module included, and all else goes to the cache's
own threads: see `zcachefs.concurrency.blocking`.
"""

import errno
import gc
import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

from zcachefs.api.backend import Backend, Path, Sink, Source, Value
from zcachefs.api.streams import whole
from zcachefs.cache import exits
from zcachefs.cache.keyspace import Keyspace
from zcachefs.cache.modes import Writer
from zcachefs.cache.namespace import Namespace
from zcachefs.cache.opening import open_cache
from zcachefs.cache.settings import settings_of
from zcachefs.cache.streams import Draft, Snapshot
from zcachefs.concurrency import blocking
from zcachefs.concurrency.threads import on_our_thread, one_off
from zcachefs.errors import DeviceError, InUseError
from zcachefs.service.joining import taking_over
from zcachefs.syscalls.umask import current_umask

_NO_PYTHON = blocking.NO_PYTHON
"""Compiled, a C constant."""
_PATIENCE_SECONDS = 10
_HINT = "for a cache that is mounted, or that several processes use, pass shared=True"


def open_local(path: str, arguments: Mapping[str, Any]) -> "Local":
    opening = partial(open_cache, path, *settings_of(arguments))
    return Local(_Opening(one_off().run(_open, path, opening)), ())


def _open(path: str, opening: Callable[[], Namespace]) -> Namespace:
    """A `Cache` that nothing refers to does not keep another out."""
    exits.await_dropped()
    try:
        try:
            return taking_over(path, opening)
        except InUseError:
            if not exits.await_dropped():
                raise
        gc.collect()
        exits.await_dropped()
        return opening()
    except InUseError as error:
        raise InUseError(f"{error} ({_HINT})") from None
    except DeviceError as error:
        if error.errno == errno.EISDIR:
            raise DeviceError(f"{error} ({_HINT})", error.errno) from None
        raise


def _run_anywhere(namespace: Namespace, job: Callable[[], None]) -> None:
    """The garbage collector calls finalizers anywhere, perhaps under a lock that the job needs."""
    if not (namespace.engine.closed_because or sys.is_finalizing()):
        namespace.threads.start(job).wait(0 if on_our_thread() else _PATIENCE_SECONDS)


class _Opening:
    """Shared by a `Cache`, its directories and its streams. When the last has gone, it stops."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace

    def __del__(self) -> None:
        self.namespace.is_dropped = True
        _run_anywhere(self.namespace, partial(exits.close_unasked, self.namespace))


class _Stream:
    """Does a snapshot's or a draft's work on the cache's threads."""

    def __init__(self, opening: _Opening, close: Callable[[], None]) -> None:
        self._opening = opening
        self._threads = opening.namespace.threads
        self._close: Callable[[], None] | None = close

    def close(self) -> None:
        close, self._close = self._close, None
        if close:
            _run_anywhere(self._opening.namespace, close)

    def __del__(self) -> None:
        self.close()


class _Source(_Stream):
    def __init__(self, opening: _Opening, snapshot: Snapshot) -> None:
        super().__init__(opening, snapshot.close)
        self._snapshot = snapshot
        self.size_bytes = snapshot.size_bytes

    def read(self, offset: int, length: int) -> bytes:
        return self._threads.run(self._snapshot.read, offset, length)


class _Sink(_Stream):
    def __init__(self, opening: _Opening, draft: Draft) -> None:
        super().__init__(opening, draft.close)
        self._draft = draft

    def write(self, data: Value) -> None:
        self._threads.run(self._draft.write, data)

    def commit(self, if_absent: bool = False) -> bool:
        return self._threads.run(self._draft.commit, if_absent)


class Local(Backend):
    def __init__(self, opening: _Opening, path: Path) -> None:
        self._opening = opening
        self.namespace = opening.namespace
        self._threads = opening.namespace.threads
        self._path = path
        self._writer = Writer(current_umask())
        self._threads.run(self._enter)

    def get(self, name: bytes) -> bytes | None:
        before = blocking.ban(_NO_PYTHON)  # As `Threads.call`, but far cheaper.
        try:
            record = self.namespace.get(self._folder, name)
        except blocking.WouldBlock:
            record = self._threads.run(self._opening.namespace.get, self._folder, name)
        finally:
            blocking.ban(before)
        return None if record is None else record.value

    def get_many(self, names: list[bytes]) -> list[bytes | None]:
        records = self._threads.call(self.namespace.get_each, self._folder, names)
        return [None if record is None else record.value for record in records]

    def set(self, name: bytes, value: Value, ttl_ms: int) -> None:
        ttl_ms = ttl_ms or self._default_ttl_ms
        expires_ms = ttl_ms and self.namespace.now_ms() + ttl_ms
        writer = self._current_writer()
        before = blocking.ban(_NO_PYTHON)
        try:
            self.namespace.set(self._folder, name, value, expires_ms, b"", writer)
            return
        except blocking.WouldBlock:
            pass
        finally:
            blocking.ban(before)
        self._threads.run(
            self._opening.namespace.set, self._folder, name, value, expires_ms, b"", writer
        )

    def holds(self, name: bytes) -> bool:
        return self._threads.call(self._keys.holds, name)

    def delete(self, name: bytes) -> bool:
        return self._threads.call(self.namespace.delete, self._folder, name)

    def run(self, operation: str, *arguments: object) -> Any:
        self.namespace.engine.require_open()
        keys = Keyspace(self._opening.namespace, self._folder, self._current_writer())
        return self._threads.run(getattr(keys, operation), *arguments)

    def open(self, name: bytes) -> bytes | Source | None:
        return self._source(self.run("open", name))

    def pop(self, name: bytes) -> bytes | None:
        return whole(self._source(self.run("pop", name)))

    def draft(self, name: bytes, ttl_ms: int) -> Sink:
        return _Sink(self._opening, self.run("draft", name, ttl_ms))

    def below(self, path: Path) -> Backend:
        return Local(self._opening, self._path + path)

    def location(self) -> tuple[str, Path]:
        return os.path.realpath(self._opening.namespace.engine.storage.device.path), self._path

    def close(self) -> None:
        if not self.namespace.engine.closed_because:
            self._threads.run(self._opening.namespace.close)

    def __reduce__(self) -> NoReturn:
        raise TypeError("only a cache that was opened with shared=True can go to another process")

    def _current_writer(self) -> Writer:
        if (umask := current_umask()) != self._writer.umask:
            self._writer = Writer(umask)
        return self._writer

    def _source(self, value: bytes | Snapshot | None) -> bytes | Source | None:
        return _Source(self._opening, value) if isinstance(value, Snapshot) else value

    def _enter(self) -> None:
        namespace = self._opening.namespace
        namespace.engine.require_open()  # First, since a forked child may never get the mutex.
        with namespace.mutex:
            self._folder = namespace.make_directories(self._path, self._writer)
            self._hold = namespace.hold_directory(self._folder)
        self._keys = Keyspace(namespace, self._folder)
        self._default_ttl_ms = namespace.default_ttl_ms(self._folder)
