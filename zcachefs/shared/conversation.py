"""One connection's requests. Knows no socket."""

from collections.abc import Mapping
from typing import Any

from zcachefs.cache import Record
from zcachefs.cache.directories import Folder
from zcachefs.cache.keyspace import Keyspace
from zcachefs.cache.modes import Writer
from zcachefs.cache.namespace import Namespace, is_file_name
from zcachefs.cache.opening import refuse_contradiction
from zcachefs.cache.settings import settings_of
from zcachefs.cache.streams import Draft, Snapshot
from zcachefs.cache.values import is_whole
from zcachefs.concurrency import blocking
from zcachefs.errors import Error, UsageError, as_plain_data
from zcachefs.shared.wire import FIRST_UMASK, PIECE_BYTES

Request = tuple[Any, ...]

_MAKING = frozenset(("make", "set", "set_many", "add", "incr", "draft"))
"""These make their directory if it is missing. For the others it is then as good as empty."""
_CHANGING = (_MAKING - {"make"}) | {"delete", "touch", "swap", "pop", "clear"}
_IF_EMPTY: dict[str, Any] = {
    **dict.fromkeys(("holds", "is_open", "delete", "touch", "swap"), False),
    "names_from": ((), None),
}
_OF_KEYSPACE = frozenset((*_IF_EMPTY, "add", "incr", "subdirectories", "clear", "refuse_too_large"))
"""The methods of `Keyspace` that are called as they are."""


def _plain(record: Record | None) -> bytes | bool | None:
    """True stands for a value that must be opened."""
    if record is None:
        return None
    return record.value if not record.flags or is_whole(record) else True


def _checked(path: tuple[bytes, ...]) -> tuple[bytes, ...]:
    """A directory with any other name would fail every checkpoint, or never be shown."""
    if not all(type(name) is bytes and is_file_name(name) for name in path):
        raise UsageError(f"{path!r} is not the path of a directory")
    return path


class Conversation:
    """An operation that `_perform` does not know goes to the method `on_` and its name."""

    def __init__(self, cache: Namespace, credentials: tuple[int, int]) -> None:
        """`credentials` are the client's user and group."""
        self._cache = cache
        self._credentials = credentials
        self._writer = Writer(FIRST_UMASK, *credentials)
        self._is_read_only = cache.engine.run.is_read_only
        self._snapshot: Snapshot | None = None
        self._draft: Draft | None = None
        self._stored = 0
        """Of the pairs of a `set_many` that had to wait."""

    def answer(self, request: Request) -> tuple[object, object]:
        """Repeat it after `WouldBlock`."""
        try:
            return None, self._perform(request)
        except Error as error:
            self._stored = 0
            return as_plain_data(error), None

    def close(self) -> None:
        """The large value that is open, if any."""
        if stream := self._snapshot or self._draft:
            stream.close()
            self._snapshot = self._draft = None

    def _perform(self, request: Request) -> object:
        cache, operation, path = self._cache, request[0], request[1]
        folder = cache.directory_at(path) if path else cache.root
        if self._is_read_only:
            if operation in _CHANGING:
                cache.require_writable()
        elif folder is None and operation in _MAKING:
            folder = cache.make_directories(_checked(path), self._writer)
        if operation == "get":
            return self._get(folder, request[2])
        if operation == "get_many":
            return self._get_many(folder, request[2])
        if folder is None:
            return _IF_EMPTY.get(operation)
        if operation == "set":
            expires_ms = cache.expiry_ms(folder, request[4])
            cache.set(folder, request[2], request[3], expires_ms, b"", self._writer)
            return None
        if operation in _OF_KEYSPACE:
            return getattr(Keyspace(cache, folder, self._writer), operation)(*request[2:])
        if (method := getattr(self, f"on_{operation}", None)) is None:
            raise Error(f"the running service is older, and does not know {operation!r}")
        return method(Keyspace(cache, folder, self._writer), *request[2:])

    def _get(self, folder: Folder | None, name: bytes) -> bytes | bool | None:
        if folder is None:
            self._cache.count_lookups(misses=1)
            return None
        return _plain(self._cache.get(folder, name, 0))

    def _get_many(self, folder: Folder | None, names: tuple[bytes, ...]) -> list[object]:
        """Of the first names, as many as make a piece."""
        if folder is None:
            return [self._get(None, name) for name in names]
        records = self._cache.get_each(folder, list(names), 0, PIECE_BYTES)
        return [_plain(record) for record in records]

    def on_agree(self, keys: Keyspace, arguments: Mapping[str, Any]) -> None:
        storage = keys.cache.engine.storage
        refuse_contradiction(storage.device.path, settings_of(arguments)[0], storage.superblock)

    def on_umask(self, keys: Keyspace, umask: int) -> None:
        self._writer = Writer(umask & 0o777, *self._credentials)

    def on_make(self, keys: Keyspace) -> None:
        pass

    def on_sync(self, keys: Keyspace) -> None:
        keys.sync()

    def on_stats(self, keys: Keyspace) -> dict[str, Any]:
        return keys.stats()

    def on_set_many(self, keys: Keyspace, pairs: tuple[tuple[bytes, bytes]], ttl_ms: int) -> None:
        expires_ms = self._cache.expiry_ms(keys.folder, ttl_ms)
        for name, value in pairs[self._stored :]:
            self._cache.set(keys.folder, name, value, expires_ms, b"", self._writer)
            self._stored += 1
        self._stored = 0

    # A large value. Opening one gives its size in place of it.

    def on_open(self, keys: Keyspace, name: bytes, counts: bool) -> bytes | int | None:
        blocking.about_to_block()
        return self._opened(keys.open(name, counts))

    def on_pop(self, keys: Keyspace, name: bytes) -> bytes | int | None:
        return self._opened(keys.pop(name))

    def on_read(self, keys: Keyspace, offset: int, length: int) -> bytes:
        assert self._snapshot
        return self._snapshot.read(offset, min(length, PIECE_BYTES))

    def on_draft(self, keys: Keyspace, name: bytes, ttl_ms: int) -> None:
        self.close()
        self._draft = keys.draft(name, ttl_ms)

    def on_write(self, keys: Keyspace, data: bytes) -> None:
        assert self._draft
        self._draft.write(data)

    def on_commit(self, keys: Keyspace, if_absent: bool) -> bool:
        assert self._draft
        return self._draft.commit(if_absent)

    def on_close(self, keys: Keyspace) -> None:
        self.close()

    def _opened(self, value: bytes | Snapshot | None) -> bytes | int | None:
        if not isinstance(value, Snapshot):
            return value
        self.close()
        self._snapshot = value
        return value.size_bytes
