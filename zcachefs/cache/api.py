"""The Python interface.

Ctrl-C, or any signal handler that raises, must not leave the cache half changed. So on the caller's
thread a change runs only in compiled code, this module included, and all else goes to the cache's
own threads: see `zcachefs.concurrency.blocking`.
"""

import gc
import math
import os
import stat
import sys
from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeVar

from zcachefs.cache import exits
from zcachefs.cache.attributes import MAX_TTL_MS, Attributes
from zcachefs.cache.directories import Folder
from zcachefs.cache.namespace import MAX_NAME_BYTES, Namespace, is_file_name
from zcachefs.cache.opening import open_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.cache.stats import statistics
from zcachefs.concurrency import blocking
from zcachefs.concurrency.threads import on_our_thread, one_off
from zcachefs.errors import InUseError, UsageError
from zcachefs.policies.admission import Budget, Rule
from zcachefs.text.units import parse_duration, parse_size

Key = TypeVar("Key", bound=bytes | str)

_NO_PYTHON, _MAX_NAME_BYTES = blocking.NO_PYTHON, MAX_NAME_BYTES
"""Compiled, C constants."""
_PATIENCE_SECONDS = 10


def _name(key: bytes | str) -> bytes:
    if type(key) is bytes and len(key) <= _MAX_NAME_BYTES:
        return key
    if isinstance(key, str):
        key = key.encode(errors="surrogateescape")
    elif isinstance(key, bytes | bytearray | memoryview):
        key = bytes(key)
    else:
        raise TypeError(f"a key is bytes or str, not {type(key).__name__}")
    if len(key) > MAX_NAME_BYTES:
        raise UsageError(f"a key of {len(key)} bytes is too long; the most is {MAX_NAME_BYTES}")
    return key


def _ttl_ms(ttl: float | str) -> int:
    seconds = parse_duration(ttl, "ttl")
    if not seconds:
        raise UsageError("ttl must be above 0; leave it out for a value that does not expire")
    return math.ceil(min(seconds * 1000, MAX_TTL_MS))


def _open(path: str, wanted: FormatOptions, run: RunOptions) -> Namespace:
    """A `Cache` that nothing refers to does not keep another out."""
    exits.await_dropped()
    try:
        return open_cache(path, wanted, run)
    except InUseError:
        if not exits.await_dropped():
            raise
    gc.collect()
    exits.await_dropped()
    return open_cache(path, wanted, run)


class _Opening:
    """Shared by a `Cache` and its directories. When the last has gone, it stops the cache."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace

    def __del__(self) -> None:
        """The garbage collector calls this anywhere, perhaps under a lock that the stop needs."""
        namespace = self.namespace
        if not (namespace.engine.closed_because or sys.is_finalizing()):
            namespace.is_dropped = True
            stop = namespace.threads.start(exits.close_unasked, namespace)
            stop.wait(0 if on_our_thread() else _PATIENCE_SECONDS)


class Directory:
    """The keys of one directory. Get one from `Cache.directory`.

    While this object lives the cache stays open, and the directory itself is not evicted.
    """

    def __init__(self, opening: _Opening, path: tuple[bytes, ...]) -> None:
        self._opening = opening
        self._namespace = opening.namespace
        self._threads = opening.namespace.threads
        self._path = path
        self._threads.run(self._enter)

    def get(self, key: bytes | str) -> bytes | None:
        """The last value set, or None."""
        name = _name(key)
        before = blocking.ban(_NO_PYTHON)  # As `Threads.call`, but far cheaper.
        try:
            record = self._namespace.get(self._folder, name)
        except blocking.WouldBlock:
            record = self._threads.run(self._opening.namespace.get, self._folder, name)
        finally:
            blocking.ban(before)
        return None if record is None else record.value

    def get_many(self, keys: Iterable[Key]) -> dict[Key, bytes]:
        """The hits, under the keys as they were given."""
        if isinstance(keys, str | bytes):
            raise TypeError("get_many takes a collection of keys; use get for one")
        names = {key: _name(key) for key in keys}
        records = self._threads.call(self._namespace.get_each, self._folder, list(names.values()))
        return {key: each.value for key, each in zip(names, records, strict=True) if each}

    def set(
        self,
        key: bytes | str,
        value: bytes | bytearray | memoryview,
        ttl: float | str | None = None,
    ) -> None:
        """Store a value, for at most `ttl` seconds; by default, the directory's TTL if any."""
        if type(value) is not bytes:
            try:
                view = memoryview(value)
            except TypeError:
                raise TypeError(f"a value is bytes, not {type(value).__name__}") from None
            value = view.cast("B") if view.c_contiguous and view.nbytes else bytes(view)
        ttl_ms = self._default_ttl_ms if ttl is None else _ttl_ms(ttl)
        expires_ms = ttl_ms and self._namespace.now_ms() + ttl_ms
        name = _name(key)
        before = blocking.ban(_NO_PYTHON)
        try:
            self._namespace.set(self._folder, name, value, expires_ms)
            return
        except blocking.WouldBlock:
            pass
        finally:
            blocking.ban(before)
        self._threads.run(self._opening.namespace.set, self._folder, name, value, expires_ms)

    def delete(self, key: bytes | str) -> bool:
        """True if the key was there."""
        return self._threads.call(self._namespace.delete, self._folder, _name(key))

    def directory(self, path: bytes | str) -> "Directory":
        """The same methods on a subdirectory such as "a/b", which is made if it is missing."""
        names = tuple(_name(name) for name in os.fsencode(path).split(b"/") if name)
        if not all(map(is_file_name, names)):
            raise UsageError(f"directory {path!r} is not a plain path such as 'a/b'")
        return Directory(self._opening, self._path + names)

    def sync(self) -> None:
        """A barrier: after it, no crash brings back what was overwritten or deleted before it."""
        self._threads.run(self._namespace.sync)

    def stats(self) -> dict[str, Any]:
        """Figures for the whole cache."""
        return self._threads.run(statistics, self._namespace)

    def _enter(self) -> None:
        namespace = self._namespace
        namespace.engine.require_open()
        with namespace.mutex:
            self._folder = self._made(namespace.root)
            self._hold = namespace.hold_directory(self._folder)
        self._default_ttl_ms = namespace.default_ttl_ms(self._folder)

    def _made(self, folder: Folder) -> Folder:
        namespace = self._namespace
        for name in self._path:
            attributes = Attributes.default(stat.S_IFDIR | 0o755, namespace.engine.wall_ns())
            folder = folder.children.get(name) or namespace.make_directory(folder, name, attributes)
        return folder


class Cache(Directory):
    """A cache on an image file or a block device, made if `path` does not exist yet.

    `size`, `zone_size`, `zone_capacity`, `policy` and `options` are fixed when the cache is made;
    given for an existing one, they must agree with it. `ram` bounds the buffers, and a barrier is
    made every `sync_interval` seconds (0 for never). `admission`, `write_budget` and `direct` are
    as the flags of those names. Safe to share between threads.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        size: int | str | None = None,
        zone_size: int | str | None = None,
        zone_capacity: int | str | None = None,
        policy: str | None = None,
        options: Mapping[str, object] | None = None,
        ram: int | str = "256M",
        sync_interval: float | str = 1.0,
        admission: str = "all",
        write_budget: str | None = None,
        direct: bool = False,
    ) -> None:
        wanted = FormatOptions(
            None if size is None else parse_size(size),
            None if zone_size is None else parse_size(zone_size, "zone size"),
            None if zone_capacity is None else parse_size(zone_capacity, "zone capacity"),
            policy,
            options or {},
        )
        run = RunOptions(
            parse_size(ram, "ram"),
            parse_duration(sync_interval, "sync interval"),
            admission=Rule.parse(admission),
            write_budget=None if write_budget is None else Budget.parse(str(write_budget)),
            direct=direct,
        )
        super().__init__(_Opening(one_off().run(_open, os.fsdecode(path), wanted, run)), ())

    def close(self) -> None:
        """Write everything out and unlock the device. Harmless to repeat.

        It is done for you when nothing refers to the cache any more, and when the process ends.
        """
        if not self._namespace.engine.closed_because:
            self._namespace.threads.run(self._namespace.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
