"""The Python interface."""

import math
import os
import stat
from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeVar

from zcachefs.cache.attributes import MAX_TTL_MS, Attributes
from zcachefs.cache.directories import Folder
from zcachefs.cache.namespace import MAX_NAME_BYTES, Namespace, is_file_name
from zcachefs.cache.opening import open_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.cache.stats import statistics
from zcachefs.errors import UsageError
from zcachefs.policies.admission import Budget, Rule
from zcachefs.units import parse_duration, parse_size

Key = TypeVar("Key", bound=bytes | str)


def _name(key: bytes | str) -> bytes:
    if type(key) is bytes and len(key) <= MAX_NAME_BYTES:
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


class Directory:
    """The keys of one directory. Get one from `Cache.directory`.

    The directory itself is not evicted while this object lives.
    """

    def __init__(self, namespace: Namespace, path: tuple[bytes, ...]) -> None:
        self._namespace = namespace
        self._path = path
        namespace.engine.require_open()
        with namespace.mutex:
            self._folder = self._made(namespace.root)
            self._hold = namespace.hold_directory(self._folder)
        self._default_ttl_ms = namespace.default_ttl_ms(self._folder)

    def get(self, key: bytes | str) -> bytes | None:
        """The last value set, or None."""
        record = self._namespace.get(self._folder, _name(key))
        return None if record is None else record.value

    def get_many(self, keys: Iterable[Key]) -> dict[Key, bytes]:
        """The hits, under the keys as they were given."""
        if isinstance(keys, str | bytes):
            raise TypeError("get_many takes a collection of keys; use get for one")
        names = {key: _name(key) for key in keys}
        found = self._namespace.get_many(self._folder, list(names.values()))
        return {key: found[name].value for key, name in names.items() if name in found}

    def set(
        self,
        key: bytes | str,
        value: bytes | bytearray | memoryview,
        ttl: float | str | None = None,
    ) -> None:
        """Store a value, for at most `ttl` seconds; by default, the directory's TTL if any."""
        if type(value) is not bytes:
            try:
                value = bytes(memoryview(value))
            except TypeError:
                raise TypeError(f"a value is bytes, not {type(value).__name__}") from None
        ttl_ms = self._default_ttl_ms if ttl is None else _ttl_ms(ttl)
        expires_ms = ttl_ms and self._namespace.now_ms() + ttl_ms
        self._namespace.set(self._folder, _name(key), value, expires_ms)

    def delete(self, key: bytes | str) -> bool:
        """True if the key was there."""
        return self._namespace.delete(self._folder, _name(key))

    def directory(self, path: bytes | str) -> "Directory":
        """The same methods on a subdirectory such as "a/b", which is made if it is missing."""
        names = tuple(_name(name) for name in os.fsencode(path).split(b"/") if name)
        if not all(map(is_file_name, names)):
            raise UsageError(f"directory {path!r} is not a plain path such as 'a/b'")
        return Directory(self._namespace, self._path + names)

    def sync(self) -> None:
        """A barrier: after it, no crash brings back what was overwritten or deleted before it."""
        self._namespace.sync()

    def stats(self) -> dict[str, Any]:
        """Figures for the whole cache."""
        return statistics(self._namespace)

    def _made(self, folder: Folder) -> Folder:
        namespace = self._namespace
        for name in self._path:
            attributes = Attributes.default(stat.S_IFDIR | 0o755, namespace.now_ms() * 10**6)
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
        super().__init__(open_cache(os.fsdecode(path), wanted, run), ())

    def close(self) -> None:
        """Write everything out and unlock the device. Harmless to repeat; done at exit if not."""
        self._namespace.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
