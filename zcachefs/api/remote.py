"""A cache that a service owns. A directory is known by its path, and made again if it has gone."""

from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from typing import Any, TypeVar

from zcachefs.api.backend import Backend, Path, Sink, Source, Value
from zcachefs.api.link import Connection, Link, ServiceLost
from zcachefs.api.streams import whole
from zcachefs.errors import ClosedError, UsageError
from zcachefs.service.mountpoints import Named
from zcachefs.shared.wire import MOST_KEYS, PIECE_BYTES

Result = TypeVar("Result")

_OF_THE_WHOLE_CACHE = "sync", "stats", "refuse_too_large"


def open_remote(named: Named, arguments: Mapping[str, Any]) -> "Remote":
    device, below, origin = named
    if origin:
        raise UsageError(
            f"{device} caches {origin}, so it has no keys; mount it, and use its files"
        )
    plain = {name: _as_text(value) for name, value in arguments.items()}
    link = Link(device, plain)
    link.ask(("agree", (), plain))
    return Remote(link, below)


def _as_text(value: Any) -> object:
    """Which is how every setting is parsed."""
    if isinstance(value, Mapping):
        return {str(name): str(each) for name, each in value.items()}
    if hasattr(value, "total_seconds"):
        return value.total_seconds()
    return value if value is None or isinstance(value, bool | float) else str(value)


class _Stream:
    """Keeps its connection, on which the service has the value open."""

    def __init__(self, link: Link, connection: Connection, size_bytes: int = 0) -> None:
        self._link = link
        self._connection: Connection | None = connection
        self.size_bytes = size_bytes

    def read(self, offset: int, length: int) -> bytes:
        data: bytes = self._ask("read", offset, length)
        return data

    def write(self, data: Value) -> None:
        view = memoryview(data)
        for start in range(0, len(view), PIECE_BYTES):
            self._ask("write", view[start : start + PIECE_BYTES])

    def commit(self, if_absent: bool = False) -> bool:
        return bool(self._ask("commit", if_absent))

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            with suppress(ServiceLost):
                if connection.is_usable():
                    connection.ask(("close", ()))
            self._link.put_back(connection)

    def _ask(self, operation: str, *arguments: object) -> Any:
        self._link.require_open()
        connection, device = self._connection, self._link.device
        if connection is None or not connection.is_usable():
            raise ClosedError(f"this value of {device} was left by an interrupt or a fork")
        try:
            return connection.ask((operation, (), *arguments))
        except ServiceLost as lost:
            error = ServiceLost(f"the service of {device} stopped while a value was open")
            error.is_unread = lost.is_unread or operation != "commit"
            raise error from None


class Remote(Backend):
    def __init__(self, link: Link, path: Path) -> None:
        self._link = link
        self._path = path

    def get(self, name: bytes) -> bytes | None:
        value = self._link.ask(("get", self._path, name))
        return self._get_large(name) if value is True else value

    def get_many(self, names: list[bytes]) -> list[bytes | None]:
        values: list[Any] = []
        while (done := len(values)) < len(names):
            values += self._link.ask(("get_many", self._path, names[done : done + MOST_KEYS]))
        for at, value in enumerate(values):
            if value is True:
                values[at] = self._get_large(names[at])
        return values

    def set(self, name: bytes, value: Value, ttl_ms: int) -> None:
        if len(value) <= PIECE_BYTES:
            self._link.ask(("set", self._path, name, value, ttl_ms))
        else:
            self._again(partial(self._send_large, name, value, ttl_ms, False))

    def set_many(self, pairs: list[tuple[bytes, Value]], ttl_ms: int) -> None:
        batch, size_bytes = list[tuple[bytes, Value]](), 0
        for name, value in pairs:
            if len(value) > PIECE_BYTES:
                self.set(name, value, ttl_ms)
                continue
            if len(batch) == MOST_KEYS or size_bytes + len(value) > PIECE_BYTES:
                self.run("set_many", batch, ttl_ms)
                batch, size_bytes = [], 0
            batch.append((name, value))
            size_bytes += len(value)
        self.run("set_many", batch, ttl_ms)

    def add(self, name: bytes, value: Value, ttl_ms: int) -> bool:
        if len(value) <= PIECE_BYTES:
            return bool(self.run("add", name, value, ttl_ms))
        return self._again(partial(self._send_large, name, value, ttl_ms, True), only_once=True)

    def run(self, operation: str, *arguments: object) -> Any:
        path = () if operation in _OF_THE_WHOLE_CACHE else self._path
        return self._link.ask((operation, path, *arguments))

    def open(self, name: bytes) -> bytes | Source | None:
        return self._again(partial(self._source, "open", name, True))

    def pop(self, name: bytes) -> bytes | None:
        return self._again(lambda: whole(self._source("pop", name)))

    def draft(self, name: bytes, ttl_ms: int) -> Sink:
        return self._again(partial(self._sink, name, ttl_ms))

    def below(self, path: Path) -> Backend:
        remote = self.at(path)
        remote.run("make")
        return remote

    def location(self) -> tuple[str, Path]:
        return self._link.device, self._path

    def at(self, path: Path) -> "Remote":
        """As `below`, but it is made only by a write."""
        return Remote(self._link, self._path + path)

    def close(self) -> None:
        self._link.close()

    def __reduce__(self) -> tuple[object, ...]:
        return Remote, (self._link, self._path)

    def _again(self, call: Callable[[], Result], only_once: bool = False) -> Result:
        """From its start, whenever the service is lost."""
        losses = 0
        while True:
            try:
                return call()
            except ServiceLost as lost:
                losses += 1
                self._link.after_loss(lost, losses, only_once)

    def _get_large(self, name: bytes) -> bytes | None:
        return self._again(lambda: whole(self._source("open", name, False)))

    def _send_large(self, name: bytes, value: Value, ttl_ms: int, if_absent: bool) -> bool:
        self.run("refuse_too_large", len(value))
        with closing(self._sink(name, ttl_ms)) as sink:
            sink.write(value)
            return sink.commit(if_absent)

    def _source(self, operation: str, *arguments: object) -> bytes | Source | None:
        connection, found = self._begin(operation, *arguments)
        if isinstance(found, int):
            return _Stream(self._link, connection, found)
        self._link.put_back(connection)
        return found

    def _sink(self, name: bytes, ttl_ms: int) -> Sink:
        return _Stream(self._link, self._begin("draft", name, ttl_ms)[0])

    def _begin(self, operation: str, *arguments: object) -> tuple[Connection, bytes | int | None]:
        connection = self._link.take()
        try:
            return connection, connection.ask((operation, self._path, *arguments))
        except BaseException:
            self._link.put_back(connection)
            raise
