"""A cache back end for Django, which names it `zcachefs.DjangoCache`."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import DEFAULT_TIMEOUT, BaseCache
from django.core.exceptions import ImproperlyConfigured

from zcachefs.api.cache import DEFAULTS, Cache
from zcachefs.api.directory import Directory
from zcachefs.api.pickles import MISS, dumped, loaded
from zcachefs.errors import TooLargeError
from zcachefs.limits import MAX_NAME_BYTES, MAX_TTL_MS

_FOR_EVER = MAX_TTL_MS / 1000
"""No TTL at all would mean the cache's default."""
_OWN_OPTIONS = DEFAULTS.keys() - {"shared"} | {"directory"}
_DJANGO_S_OPTIONS = {"max_entries", "cull_frequency"}

_directories: dict[str, Directory] = {}
"""Django makes a back end for each thread and each task."""


class DjangoCache(BaseCache):  # type: ignore[misc]
    def __init__(self, location: str | os.PathLike[str], params: Mapping[str, Any]) -> None:
        super().__init__(params)
        options = {name.lower(): value for name, value in params.get("OPTIONS", {}).items()}
        if unknown := options.keys() - _OWN_OPTIONS - _DJANGO_S_OPTIONS:
            raise ImproperlyConfigured(
                f"zcachefs has no option {min(unknown)!r}; its options are: "
                + ", ".join(sorted(_OWN_OPTIONS))
            )
        if not location:
            raise ImproperlyConfigured("zcachefs needs a LOCATION: an image, device or mountpoint")
        self._location = os.path.abspath(location)
        self._options = {name: options[name] for name in sorted(options.keys() & _OWN_OPTIONS)}

    def get(self, key: str, default: Any = None, version: int | None = None) -> Any:
        value = loaded(self._keys.get(self._name(key, version)))
        return default if value is MISS else value

    def get_many(self, keys: Iterable[str], version: int | None = None) -> dict[str, Any]:
        names = {self._name(key, version): key for key in keys}
        values = {names[name]: loaded(data) for name, data in self._keys.get_many(names).items()}
        return {key: value for key, value in values.items() if value is not MISS}

    def has_key(self, key: str, version: int | None = None) -> bool:
        return self._name(key, version) in self._keys

    def set(
        self, key: str, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        self._set(self._name(key, version), dumped(value), self._ttl(timeout))

    def set_many(
        self, data: Mapping[str, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[str]:
        """Returns the keys that could not be stored."""
        names, ttl = {self._name(key, version): key for key in data}, self._ttl(timeout)
        values = {name: dumped(data[key]) for name, key in names.items()}
        with suppress(TooLargeError):
            if ttl:
                self._keys.set_many(values, ttl)
                return []
        return [names[name] for name, value in values.items() if not self._set(name, value, ttl)]

    def add(
        self, key: str, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        name, data, ttl = self._name(key, version), dumped(value), self._ttl(timeout)
        with suppress(TooLargeError):
            return self._keys.add(name, data, ttl) if ttl else name not in self._keys
        return False

    def touch(self, key: str, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        name, ttl = self._name(key, version), self._ttl(timeout)
        return self._keys.touch(name, ttl) if ttl else self._keys.delete(name)

    def incr(self, key: str, delta: Any = 1, version: int | None = None) -> Any:
        """Atomic, and not bound by memcached's range, as `Directory.incr` is."""
        name = self._name(key, version)
        while (value := loaded(data := self._keys.get(name))) is not MISS:
            value += delta
            if self._keys._backend.run("swap", name, data, dumped(value)):
                return value
        raise ValueError(f"Key '{key}' not found")

    async def aincr(self, key: str, delta: Any = 1, version: int | None = None) -> Any:
        """`BaseCache`'s is a get and then a set."""
        return await sync_to_async(self.incr)(key, delta, version)

    def delete(self, key: str, version: int | None = None) -> bool:
        return self._keys.delete(self._name(key, version))

    def clear(self) -> None:
        self._keys.clear()

    @cached_property
    def _keys(self) -> Directory:
        options = dict(self._options)
        if (directory := _directories.get(identity := repr((self._location, options)))) is None:
            path = options.pop("directory", "django")
            with suppress(OSError):  # Opening the cache then says what is wrong.
                os.makedirs(os.path.dirname(self._location), 0o700, exist_ok=True)
            directory = Cache(self._location, shared=True, **options).directory(path)
            _directories[identity] = directory
        return directory

    def _name(self, key: str, version: int | None) -> bytes:
        """A long one is cut and given its hash, at a length that no other has."""
        name: bytes = self.make_and_validate_key(key, version).encode(errors="surrogatepass")
        if len(name) < MAX_NAME_BYTES:
            return name
        digest = hashlib.sha256(name).hexdigest().encode()
        return name[: MAX_NAME_BYTES - len(digest)] + digest

    def _ttl(self, timeout: Any) -> float:
        """0 for a value that has expired already."""
        seconds = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return _FOR_EVER if seconds is None else max(min(float(seconds), _FOR_EVER), 0)

    def _set(self, name: bytes, data: bytes, ttl: float) -> bool:
        """A value that is too large is left out, as by memcached, and the old one goes."""
        with suppress(TooLargeError):
            if ttl:
                self._keys.set(name, data, ttl)
                return True
        self._keys.delete(name)
        return not ttl
