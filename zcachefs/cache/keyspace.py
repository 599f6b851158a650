"""One directory's keys, with the operations that take several steps. Every front uses these.

Each holds the mutex from its read to its write, so it is atomic across fronts and processes. A TTL
of 0 is the directory's default.
"""

import re
from typing import Any, NamedTuple

from zcachefs.cache import attributes
from zcachefs.cache.contents import MOST_REWRITTEN_BYTES
from zcachefs.cache.directories import Folder
from zcachefs.cache.modes import Writer
from zcachefs.cache.namespace import END_OF_LISTING, Namespace, is_file_name
from zcachefs.cache.stats import statistics
from zcachefs.cache.streams import Draft, Snapshot
from zcachefs.cache.values import is_whole
from zcachefs.concurrency import blocking
from zcachefs.errors import NotANumberError
from zcachefs.policies.records import Record

_NUMBER = re.compile(rb"\s*\+?(\d{1,20})(?:\s|\Z)")
_NAMES_A_BATCH = 64


def decimal(text: bytes, bits: int) -> int | None:
    """As memcached reads a number. None unless it fits."""
    found = _NUMBER.match(text)
    return int(found[1]) if found and int(found[1]) >> bits == 0 else None


class Item(NamedTuple):
    value: bytes
    expires_ms: int
    meta: bytes = b""
    """Without the token and the state."""
    token: int = 0
    state: int = 0

    @classmethod
    def of(cls, record: Record) -> "Item":
        meta, token, state = attributes.split_meta(record.meta)
        return cls(record.value, record.expires_ms, meta, token or record.version, state)

    @property
    def flags(self) -> int:
        return attributes.client_flags_of(self.meta)


class Keyspace:
    def __init__(self, cache: Namespace, folder: Folder, writer: Writer | None = None) -> None:
        """`writer` gives new keys their mode, unless they come as items, which bring their own."""
        self.cache = cache
        self._writer = writer or Writer()
        self.folder = folder
        self.mutex = cache.mutex

    # Items. Hold `mutex` from a read to the write that depends on it.

    def write(self, key: bytes, item: Item) -> Item:
        """An item with no token gets a new one."""
        meta = attributes.join_meta(item.meta, item.token, item.state)
        version = self.cache.set(self.folder, key, item.value, item.expires_ms, meta)
        return item._replace(token=item.token or version)

    def amend(self, key: bytes, item: Item, is_chunked: bool = False) -> Item:
        """As `write`, with the value that was read. A large one stays where it lies."""
        is_large = is_chunked or len(item.value) > MOST_REWRITTEN_BYTES
        if not (is_large or attributes.is_file(item.meta)):  # A file must stay the same file.
            return self.write(key, item)
        changes = {"token": item.token, "state": item.state}
        version = self.cache.amend(self.folder, key, item.expires_ms, **changes)
        return item._replace(token=item.token or version)

    def changed(self, item: Item, value: bytes) -> Item:
        meta = attributes.modified(item.meta, self.cache.engine.wall_ns())
        return Item(value, item.expires_ms, meta)

    def added(self, item: Item, delta: int) -> Item:
        """Increments wrap at 64 bits, and decrements stop at 0."""
        if (number := decimal(item.value, 64)) is None:
            raise NotANumberError
        return self.changed(item, b"%d" % (max(number + delta, 0) % 2**64))._replace(
            state=item.state
        )

    def add_item(self, key: bytes, item: Item) -> Item | None:
        """None if the key is there, be it only as a file that is still being written."""
        with self.mutex:
            return None if self.cache.exists(self.folder, key) else self.write(key, item)

    def counter(self, key: bytes) -> Item | None:
        """A value too long to be a number is not read, and given as empty."""
        if (record := self._peek(key, self.cache.chunk_bytes)) is None:
            return None
        return Item.of(record) if is_whole(record) else Item.of(record)._replace(value=b"")

    def expire_at(self, key: bytes, expires_ms: int) -> Record | None:
        """Returns what it found, which of a chunked value is only the manifest."""
        with self.mutex:
            if (head := self._head(key)) and head.expires_ms != expires_ms:
                self.amend(key, Item.of(head)._replace(expires_ms=expires_ms), not is_whole(head))
            return head

    # These take and give only plain data, so that another process can ask for them by name.

    def holds(self, key: bytes) -> bool:
        return self._head(key) is not None

    def is_open(self, key: bytes) -> bool:
        """Tell whether the key is there, and is one that any client of memcached may change."""
        found = self.cache.attributes(self.folder, key)
        return found is not None and found.is_open

    def delete(self, key: bytes) -> bool:
        return self.cache.delete(self.folder, key)

    def add(self, key: bytes, value: bytes, ttl_ms: int) -> bool:
        return self.add_item(key, self._new_item(value, ttl_ms)) is not None

    def touch(self, key: bytes, ttl_ms: int) -> bool:
        return self.expire_at(key, self.cache.expiry_ms(self.folder, ttl_ms)) is not None

    def incr(self, key: bytes, delta: int, default: int | None = None) -> int | None:
        """None for a miss, unless there is a default to count from."""
        with self.mutex:
            if (item := self.counter(key)) is None:
                if default is None:
                    return None
                item = self._new_item(b"%d" % default, 0, self.cache.attributes(self.folder, key))
            return int(self.write(key, self.added(item, delta)).value)

    def swap(self, key: bytes, old: bytes, new: bytes) -> bool:
        """If the value is still the old one. It keeps its expiry."""
        with self.mutex:
            record = self._peek(key, len(old))
            if record is None or not is_whole(record) or record.value != old:
                return False
            self.write(key, self.changed(Item.of(record), new))
            return True

    def names_from(self, start: int) -> tuple[list[bytes], int | None]:
        """Some of its keys, and where the next start, if anywhere."""
        keys, end = self.cache.keys_from(self.folder, start, _NAMES_A_BATCH)
        return [name for name, _ in keys], end if end < END_OF_LISTING else None

    def subdirectories(self) -> list[bytes]:
        return sorted(filter(is_file_name, list(self.folder.children)))

    def clear(self) -> None:
        """With the keys of the directories below."""
        with self.mutex:
            folders = [self.folder]
            for folder in folders:
                folders += (each for each in folder.children.values() if is_file_name(each.name))
            self.cache.clear(*folders)

    def refuse_too_large(self, size_bytes: int) -> None:
        self.cache.chunks.refuse_too_large(size_bytes)

    def sync(self) -> None:
        self.cache.sync()

    def stats(self) -> dict[str, Any]:
        return statistics(self.cache)

    # Values of any size

    def open(self, key: bytes, counts: bool = True) -> bytes | Snapshot | None:
        """A value of one chunk is given whole."""
        head = self.cache.get(self.folder, key, 0) if counts else self._head(key)
        found = self.fetch(key, head) if head else None
        return found[1] if found else None

    def fetch(self, key: bytes, head: Record) -> tuple[Record, bytes | Snapshot] | None:
        """The value of that head, or if a writer has just replaced it, the new head and value."""
        if found := self._with_value(head):
            return found
        with self.mutex:
            return self._with_value(self._head(key))

    def pop(self, key: bytes) -> bytes | Snapshot | None:
        blocking.about_to_block()
        with self.mutex:
            value = self.open(key)
            try:
                if value is not None:
                    self.delete(key)
            except BaseException:
                if isinstance(value, Snapshot):
                    value.close()
                raise
            return value

    def draft(self, key: bytes, ttl_ms: int) -> Draft:
        return Draft(self.cache, self.folder, key, ttl_ms, self._writer)

    def _head(self, key: bytes) -> Record | None:
        """Of a chunked value, only the manifest."""
        return self._peek(key, 0)

    def _peek(self, key: bytes, most_bytes: int) -> Record | None:
        return self.cache.peek(self.folder, key, most_bytes)

    def _new_item(
        self, value: bytes, ttl_ms: int, old: attributes.Attributes | None = None
    ) -> Item:
        meta = self._writer.meta(old, self.cache.engine)
        return Item(value, self.cache.expiry_ms(self.folder, ttl_ms), meta)

    def _with_value(self, head: Record | None) -> tuple[Record, bytes | Snapshot] | None:
        if head is None:
            return None
        value = head.value if is_whole(head) else Snapshot.of(self.cache, head)
        return None if value is None else (head, value)
