"""What a `Directory` needs done. Arguments have been checked, and a TTL of 0 is the default."""

from typing import Any, Protocol

Value = bytes | memoryview
Path = tuple[bytes, ...]


class Source(Protocol):
    """A large value, open for reading."""

    size_bytes: int

    def read(self, offset: int, length: int) -> bytes:
        """It may give less."""

    def close(self) -> None: ...


class Sink(Protocol):
    """A value that is being written. Closed without a commit, it changes nothing."""

    def write(self, data: Value) -> None: ...

    def commit(self, if_absent: bool = False) -> bool: ...

    def close(self) -> None: ...


class Backend:
    def get(self, name: bytes) -> bytes | None:
        raise NotImplementedError

    def get_many(self, names: list[bytes]) -> list[bytes | None]:
        raise NotImplementedError

    def set(self, name: bytes, value: Value, ttl_ms: int) -> None:
        raise NotImplementedError

    def set_many(self, pairs: list[tuple[bytes, Value]], ttl_ms: int) -> None:
        for name, value in pairs:
            self.set(name, value, ttl_ms)

    def add(self, name: bytes, value: Value, ttl_ms: int) -> bool:
        return bool(self.run("add", name, value, ttl_ms))

    def holds(self, name: bytes) -> bool:
        return bool(self.run("holds", name))

    def delete(self, name: bytes) -> bool:
        return bool(self.run("delete", name))

    def run(self, operation: str, *arguments: object) -> Any:
        """The method of that name of `Keyspace`."""
        raise NotImplementedError

    def open(self, name: bytes) -> bytes | Source | None:
        raise NotImplementedError

    def pop(self, name: bytes) -> bytes | None:
        raise NotImplementedError

    def draft(self, name: bytes, ttl_ms: int) -> Sink:
        raise NotImplementedError

    def below(self, path: Path) -> "Backend":
        """Makes that directory if it is missing."""
        raise NotImplementedError

    def location(self) -> tuple[str, Path]:
        """Return the real path of the cache's device, and this directory's path in the cache."""
        raise NotImplementedError

    def close(self) -> None:
        """The whole cache."""
        raise NotImplementedError
