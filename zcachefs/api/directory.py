"""The methods of a cache and of its directories, and what their arguments may be."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta
from typing import IO, TYPE_CHECKING, Any, BinaryIO, Literal, TextIO, TypeVar, overload

from zcachefs.api import streams
from zcachefs.api.backend import Backend, Path, Value
from zcachefs.api.buffers import bytes_of
from zcachefs.errors import UsageError
from zcachefs.limits import MAX_NAME_BYTES, MAX_TTL_MS
from zcachefs.text.units import parse_duration

if TYPE_CHECKING:
    from zcachefs.api.memo.decorator import Decorator

Key = TypeVar("Key", bound=bytes | str)
Default = TypeVar("Default")
Buffer = bytes | bytearray | memoryview
TTL = float | str | timedelta | None
Version = str | bytes | float | tuple[object, ...] | None

_MAX_NAME_BYTES = MAX_NAME_BYTES
"""Compiled, a C constant."""


def _name(key: bytes | str) -> bytes:
    if type(key) is bytes and len(key) <= _MAX_NAME_BYTES:
        return key
    if isinstance(key, str):
        try:
            key = key.encode(errors="surrogateescape")
        except UnicodeEncodeError:
            raise UsageError(f"key {key!r} cannot be written as UTF-8") from None
    elif isinstance(key, bytes | bytearray | memoryview):
        key = bytes(key)
    else:
        raise TypeError(f"a key is bytes or str, not {type(key).__name__}")
    if len(key) > MAX_NAME_BYTES:
        raise UsageError(f"a key of {len(key)} bytes is too long; the most is {MAX_NAME_BYTES}")
    return key


def _value(value: Buffer) -> Value:
    if type(value) is bytes:
        return value
    return bytes_of(value)


def _ttl_ms(ttl: TTL) -> int:
    if ttl is None:
        return 0
    seconds = parse_duration(ttl, "ttl")
    if not seconds:
        raise UsageError("ttl must be above 0; leave it out for a value that does not expire")
    return math.ceil(min(seconds * 1000, MAX_TTL_MS))


def _integer(number: int, what: str, least: int) -> int:
    if not hasattr(number, "__index__"):
        raise TypeError(f"{what} is an int, not {type(number).__name__}")
    if not least <= number < 2**64:
        raise UsageError(f"{what} {number} is not from {least} to 2**64 - 1")
    return int(number)


def path_of(path: bytes | str) -> Path:
    try:
        names = tuple(_name(name) for name in os.fsencode(path).split(b"/") if name)
    except UnicodeEncodeError:
        raise UsageError(f"directory {path!r} cannot be written as UTF-8") from None
    if any(name in (b".", b"..") or 0 in name for name in names):
        raise UsageError(f"directory {path!r} is not a plain path such as 'a/b'")
    return names


def _unpickled(kind: "type[Directory]", backend: Backend) -> "Directory":
    directory = kind.__new__(kind)
    Directory.__init__(directory, backend)
    return directory


class Directory:
    """The keys of one directory. Get one from `Cache.directory`. It keeps its cache open.

    A `ttl` is seconds, a `timedelta`, or text like "2h"; by default, the directory's if any.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    if TYPE_CHECKING:

        @overload
        def get(self, key: bytes | str) -> bytes | None: ...
        @overload
        def get(self, key: bytes | str, default: Default) -> bytes | Default: ...

    def get(self, key: bytes | str, default: object = None) -> object:
        """The last value set, or the default."""
        value = self._backend.get(_name(key))
        return default if value is None else value

    def get_many(self, keys: Iterable[Key]) -> dict[Key, bytes]:
        """The hits, under the keys as they were given."""
        if isinstance(keys, str | bytes):
            raise TypeError("get_many takes a collection of keys; use get for one")
        names = {key: _name(key) for key in keys}
        values = self._backend.get_many(list(names.values()))
        return {key: each for key, each in zip(names, values, strict=True) if each is not None}

    def set(self, key: bytes | str, value: Buffer, ttl: TTL = None) -> None:
        self._backend.set(_name(key), _value(value), _ttl_ms(ttl))

    def set_many(
        self, items: Mapping[Key, Buffer] | Iterable[tuple[Key, Buffer]], ttl: TTL = None
    ) -> None:
        """All are checked before any is stored."""
        values = {_name(key): _value(value) for key, value in _pairs(items)}
        ttl_ms = _ttl_ms(ttl)
        self._backend.run("refuse_too_large", max(map(len, values.values()), default=0))
        self._backend.set_many(list(values.items()), ttl_ms)

    def add(self, key: bytes | str, value: Buffer, ttl: TTL = None) -> bool:
        """Store it only if the key is absent. True if it was."""
        return self._backend.add(_name(key), _value(value), _ttl_ms(ttl))

    def incr(self, key: bytes | str, delta: int = 1, default: int | None = None) -> int:
        """Add to a decimal value, as memcached does: it wraps at 64 bits, and stops at 0.

        An absent key counts from `default`, and without one is a `KeyError`.
        """
        first = None if default is None else _integer(default, "default", 0)
        number: int | None = self._backend.run(
            "incr", _name(key), _integer(delta, "delta", -(2**63)), first
        )
        if number is None:
            raise KeyError(key)
        return number

    def touch(self, key: bytes | str, ttl: TTL = None) -> bool:
        """Give the key a new TTL, from now. True if it was there."""
        return bool(self._backend.run("touch", _name(key), _ttl_ms(ttl)))

    if TYPE_CHECKING:

        @overload
        def pop(self, key: bytes | str) -> bytes | None: ...
        @overload
        def pop(self, key: bytes | str, default: Default) -> bytes | Default: ...

    def pop(self, key: bytes | str, default: object = None) -> object:
        """Get and delete in one step, so that only one caller gets the value."""
        value = self._backend.pop(_name(key))
        return default if value is None else value

    def delete(self, key: bytes | str) -> bool:
        """True if the key was there."""
        return self._backend.delete(_name(key))

    def keys(self) -> Iterator[bytes]:
        """Lazily, in no order. A key that is there throughout comes once."""
        start = 0
        while start is not None:
            names, start = self._backend.run("names_from", start)
            yield from names

    def clear(self) -> None:
        """Durably remove every key, here and in the directories below. Those stay."""
        self._backend.run("clear")

    if TYPE_CHECKING:

        @overload
        def open(
            self, key: bytes | str, mode: Literal["rb", "wb"] = "rb", ttl: TTL = None
        ) -> BinaryIO: ...
        @overload
        def open(
            self,
            key: bytes | str,
            mode: Literal["r", "rt", "w", "wt"],
            ttl: TTL = None,
            *,
            encoding: str | None = None,
            errors: str | None = None,
            newline: str | None = None,
        ) -> TextIO: ...

    def open(
        self,
        key: bytes | str,
        mode: str = "rb",
        ttl: TTL = None,
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> IO[Any]:
        """Open a value as a file. Reading an absent key is a `KeyError`.

        A reader keeps the value that it opened. What is written is stored by `close`, whole, unless
        the writing ends in an exception. The text modes take `encoding`, `errors` and `newline` as
        the built-in `open` does, but the default encoding is UTF-8 in every locale.
        """
        text = streams.text_options(mode, encoding, errors, newline)
        if mode.startswith("w"):
            return streams.writer(self._backend.draft(_name(key), _ttl_ms(ttl)), text)
        if ttl is not None:
            raise UsageError("a ttl is for writing; use touch to change one")
        if (value := self._backend.open(_name(key))) is None:
            raise KeyError(key)
        return streams.reader(value, text)

    def memoize(
        self, ttl: TTL = None, name: str | None = None, version: Version = None
    ) -> "Decorator":
        """Return a decorator that keeps a function's results, pickled.

        A result is found by the arguments, the code, and the values that the code uses. `name`
        stands in for the function's module and qualified name. `version` stands in for the code,
        helpers included, so that results outlast edits until the version changes.
        """
        from zcachefs.api.memo.decorator import Decorator

        if callable(ttl):
            raise TypeError("memoize must be called: write @cache.memoize()")
        if not isinstance(name, str | None):
            raise TypeError(f"a name is str, not {type(name).__name__}")
        if not isinstance(version, str | bytes | int | float | tuple | None):
            raise TypeError(f"a version is text, a number or a tuple, not {type(version).__name__}")
        _ttl_ms(ttl)
        return Decorator(self, ttl, name, version)

    def directory(self, path: bytes | str) -> "Directory":
        """The same methods on a subdirectory such as "a/b", which is made if it is missing."""
        return Directory(self._backend.below(path_of(path)))

    def sync(self) -> None:
        """A barrier: after it, no crash brings back what was overwritten or deleted before it."""
        self._backend.run("sync")

    def stats(self) -> dict[str, Any]:
        """Figures for the whole cache."""
        figures: dict[str, Any] = self._backend.run("stats")
        return figures

    def __contains__(self, key: bytes | str) -> bool:
        return self._backend.holds(_name(key))

    def __getitem__(self, key: bytes | str) -> bytes:
        if (value := self._backend.get(_name(key))) is None:
            raise KeyError(key)
        return value

    def __setitem__(self, key: bytes | str, value: Buffer) -> None:
        self.set(key, value)

    def __delitem__(self, key: bytes | str) -> None:
        if not self.delete(key):
            raise KeyError(key)

    def __iter__(self) -> Iterator[bytes]:
        return self.keys()

    def __len__(self) -> int:
        """It lists them."""
        return sum(1 for _ in self.keys())

    def __bool__(self) -> bool:
        return True

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (type(self), self._backend)


def _pairs(items: Any) -> Iterator[tuple[Any, Any]]:
    for pair in items.items() if isinstance(items, Mapping) else items:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError("set_many takes a dict, or pairs of a key and a value")
        yield pair[0], pair[1]
