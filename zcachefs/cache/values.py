"""The part of the `Namespace` that reads and writes whole values, and counts that."""

from collections.abc import Callable, Collection
from contextlib import suppress

from zcachefs.cache.attributes import Attributes
from zcachefs.cache.directories import Folder
from zcachefs.cache.engine import Engine
from zcachefs.cache.keys import Keys
from zcachefs.cache.latency import Latency
from zcachefs.cache.listeners import ChangeListener
from zcachefs.cache.modes import Writer
from zcachefs.cache.open_files import OpenFiles
from zcachefs.concurrency import blocking
from zcachefs.concurrency.fibers import gather
from zcachefs.concurrency.threads import Threads
from zcachefs.errors import DeviceError, UsageError
from zcachefs.limits import MAX_NAME_BYTES, MAX_TTL_MS
from zcachefs.policies.records import CHUNKED, Record, new_record

_ANY_SIZE = 2**62
_MAX_NAME_BYTES = MAX_NAME_BYTES
"""Compiled, a C constant."""


def is_whole(record: Record) -> bool:
    return not record.flags & CHUNKED


class Values:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._keys = Keys(engine)
        self._files = OpenFiles(engine, self._keys)
        self._open_files = self._files.by_home
        self._counters = engine.counters
        self.root = engine.tree.root
        self.now_ms = engine.clock.now_ms
        self.chunks, self.file_budget = self._keys.chunks, self._files.budget
        self.max_value_bytes = self.chunks.max_value_bytes
        self.fitting_value_bytes = self.chunks.fitting_value_bytes
        self.chunk_bytes = self.chunks.size_bytes
        self._cache_ttl_ms = min(round((engine.run.ttl_seconds or 0) * 1000), MAX_TTL_MS)
        self.read_latency, self.write_latency = Latency(), Latency()
        self.threads = Threads()
        self._is_direct = engine.storage.device.is_direct
        self.mutex = self._keys.mutex
        """Hold it to make a read and the writes that follow one atomic step, across all fronts."""
        self.change_listeners: list[ChangeListener] = []
        self.lags = 0
        """If it grows during a change, the front must `catch_up` before it replies."""

    def get(self, folder: Folder, name: bytes, most_bytes: int = _ANY_SIZE) -> Record | None:
        """The record, with its whole value. Counts as a hit or a miss.

        A chunked value above `most_bytes` is left unread, and `is_whole` is false for its record.
        """
        self.engine.require_open()
        record = self._timed_lookup(self._keys.key(folder.space, name), most_bytes)
        if record is None:
            self._counters.misses += 1
        else:
            self._counters.hits += 1
        return record

    def get_each(
        self, folder: Folder, names: list[bytes], most_bytes: int = _ANY_SIZE, batch_bytes: int = 0
    ) -> list[Record | None]:
        """As `get` of each, with the reads in flight together.

        With `batch_bytes`, only of the first that make about so much, up to a chunked value.
        """
        keys = self._batch(folder.space, names, batch_bytes)
        records = self._gather(lambda key: self._timed_lookup(key, most_bytes), keys)
        misses = sum([record is None for record in records])
        self._counters.misses += misses
        self._counters.hits += len(records) - misses
        return records

    def peek(self, folder: Folder, name: bytes, most_bytes: int) -> Record | None:
        """As `get`, for a front's own purposes: it is not counted."""
        self.engine.require_open()
        return self._keys.whole(self._keys.key(folder.space, name), most_bytes)

    def peek_each(self, folder: Folder, names: list[bytes], most_bytes: int) -> list[Record | None]:
        keys = self._batch(folder.space, names, 0)
        return self._gather(lambda key: self._keys.whole(key, most_bytes), keys)

    def set(
        self,
        folder: Folder,
        name: bytes,
        value: bytes | memoryview,
        expires_ms: int = 0,
        meta: bytes = b"",
        writer: Writer | None = None,
    ) -> int:
        """Returns the new version. If the device fails, the key is removed before that is told.

        With a `writer`, the value gets that writer's mode in place of the meta.
        """
        if len(name) > _MAX_NAME_BYTES:
            raise UsageError(
                f"a key of {len(name)} bytes is too long; the most is {MAX_NAME_BYTES}"
            )
        self.engine.require_open()
        if (size_bytes := len(value)) > self.chunk_bytes:
            blocking.about_to_block()
            self.chunks.refuse_too_large(size_bytes)
        started_ns = self.write_latency.start()
        try:
            if self.engine.admission and self._refuses(folder, name, size_bytes):
                version = self.engine.sequence.take()
            elif size_bytes <= self.chunk_bytes:
                small = value if type(value) is bytes else bytes(value)
                version = self._store(folder, name, small, expires_ms, meta, writer, 0)
            else:
                version = self._store_chunked(folder, name, value, expires_ms, meta, writer)
        except UsageError:
            raise
        except DeviceError:
            with self.mutex, suppress(DeviceError):
                self.remove(folder, name)
            raise
        self.write_latency.stop(started_ns)
        self._counters.count_set(len(name) + size_bytes)
        return version

    def store_chunks(
        self,
        folder: Folder,
        name: bytes,
        size_bytes: int,
        ids: Collection[int],
        expires_ms: int,
        meta: bytes,
        writer: Writer | None,
    ) -> int:
        """Make pinned chunks a key's value. They are unpinned, whatever happens."""
        version = 0
        with self.mutex:  # Or the next writer of this key could not free them.
            try:
                manifest = self.chunks.manifest(size_bytes, ids)
                version = self._store(folder, name, manifest, expires_ms, meta, writer, CHUNKED)
            finally:
                self.chunks.unpin(ids, self._keys.key(folder.space, name) if version else None)
        return version

    def delete(self, folder: Folder, name: bytes) -> bool:
        """True if there was something to delete."""
        self.engine.require_open()
        counters = self._counters
        changes, faults = self.engine.sequence.last, counters.read_errors + counters.checksum_errors
        existed = self.exists(folder, name)  # Not under the mutex: a lookup may run Python.
        is_absent = not existed and faults == counters.read_errors + counters.checksum_errors
        if not (is_absent and self.engine.scheduler.is_unchanged):  # Or the miss is certain.
            with self.mutex:
                if changes != self.engine.sequence.last or self._open_files:
                    blocking.about_to_interpret()
                    existed = self.exists(folder, name)
                self.remove(folder, name)
        counters.deletes += 1
        return existed

    def exists(self, folder: Folder, name: bytes) -> bool:
        """If only as a file that is still being written, which `get` misses."""
        self.engine.require_open()
        if self._open_files and self._files.at(folder.space, name):
            return True
        return self._keys.head(folder.space, name, False) is not None

    def attributes(self, folder: Folder, name: bytes) -> Attributes | None:
        """Find the mode and the owner of what `exists`."""
        return self._files.attributes(folder.space, name)

    def has_only_open_keys(self, folder: Folder) -> bool:
        """Tell, with no read, that no mode applies in the directory. It may err towards False."""
        return not self._open_files and self._keys.floors.has_only_open_keys(folder)

    def remove(self, folder: Folder, name: bytes) -> None:
        """As `delete`, but it neither reads nor counts. Needs the mutex."""
        if len(name) <= MAX_NAME_BYTES:
            self._keys.remove(folder.space, name)
            if self._open_files:
                self._files.detach(folder.space, name)
            self._tell(folder, name)

    def unlink(self, folder: Folder, name: bytes) -> None:
        """As `delete`, but it reads nothing and tells no listener."""
        with self.mutex:
            self._files.remove(folder.space, name)
        self._counters.deletes += 1

    def default_ttl_ms(self, folder: Folder) -> int:
        """For new values in a directory: its own, the nearest above it, or the cache's; or 0."""
        each: Folder | None = folder
        while each is not None:
            if ttl_ms := each.attributes.ttl_ms:
                return ttl_ms
            each = each.parent
        return self._cache_ttl_ms

    def expiry_ms(self, folder: Folder, ttl_ms: int) -> int:
        """Of a value that is written now. A TTL of 0 is the directory's default."""
        ttl_ms = min(ttl_ms, MAX_TTL_MS) if ttl_ms else self.default_ttl_ms(folder)
        return ttl_ms and self.now_ms() + ttl_ms

    def count_lookups(self, *, hits: int = 0, misses: int = 0) -> None:
        """For a front that learns of them from `stat` or `peek`."""
        self._counters.hits += hits
        self._counters.misses += misses

    def note_miss(self, folder: Folder, name: bytes) -> None:
        """For a front that learns of it from `stat`: it counts, and eviction learns from it."""
        self._counters.misses += 1
        self._keys.note_miss(folder.space, name)

    def _batch(self, space: int, names: list[bytes], batch_bytes: int) -> list[Record]:
        self.engine.require_open()
        keys, total_bytes = [], 0
        for name in names:
            keys.append(key := self._keys.key(space, name))
            if batch_bytes:
                total_bytes += self._keys.likely_bytes(key)
                if total_bytes >= batch_bytes:
                    break
        return keys

    def _gather(
        self, look_up: Callable[[Record], Record | None], keys: list[Record]
    ) -> list[Record | None]:
        if not self._is_direct:  # Most are then in the page cache, which a lookup tries first.
            return gather(look_up, keys)
        return gather(look_up, keys, send_ahead=lambda some: self._keys.prefetch(some))

    def _timed_lookup(self, key: Record, most_bytes: int) -> Record | None:
        started_ns = self.read_latency.start()
        record = self._keys.whole(key, most_bytes)
        self.read_latency.stop(started_ns)
        return record

    def _refuses(self, folder: Folder, name: bytes, size_bytes: int) -> bool:
        blocking.about_to_wait()  # Asked again, admission might answer otherwise.
        if self.engine.admits(self._keys.hasher.hash(folder.space, name), len(name) + size_bytes):
            return False
        with self.mutex:
            self.remove(folder, name)
        return True

    def _store(
        self,
        folder: Folder,
        name: bytes,
        value: bytes,
        expires_ms: int,
        meta: bytes,
        writer: Writer | None,
        flags: int,
    ) -> int:
        old, changes = None, 0
        if writer is not None and self._may_be_narrower(folder, name, writer):
            changes = self.engine.sequence.last
            old = self.attributes(folder, name)  # Not under the mutex: a lookup may run Python.
        self.mutex.acquire()
        try:
            if writer is not None:
                is_sure = changes == self.engine.sequence.last and not self._open_files
                if not is_sure and self._may_be_narrower(folder, name, writer):
                    blocking.about_to_interpret()
                    old = self.attributes(folder, name)
                meta = writer.meta(old, self.engine)
            space = folder.space
            key_hash = self._keys.hasher.hash(space, name)
            record = new_record(space, key_hash, name, value, expires_ms, meta, flags)
            self._keys.replace(folder, record)
            if self._open_files:
                self._files.detach(space, name)
            if self.change_listeners:
                self._tell(folder, name)
        finally:
            self.mutex.release()
        return record.version

    def _may_be_narrower(self, folder: Folder, name: bytes, writer: Writer) -> bool:
        """Tell whether the key may now have a mode that the writer's would widen."""
        if self._open_files and (folder.space, name) in self._open_files:
            return True
        return writer.is_foreign or not self._keys.floors.allows(folder, writer.mode)

    def _store_chunked(
        self,
        folder: Folder,
        name: bytes,
        value: bytes | memoryview,
        expires_ms: int,
        meta: bytes,
        writer: Writer | None,
    ) -> int:
        key_hash = self._keys.hasher.hash(folder.space, name)
        head = Record(folder.space, key_hash, name, b"", 0, expires_ms)
        ids = self._keys.write_chunks(value, head)
        return self.store_chunks(folder, name, len(value), ids, expires_ms, meta, writer)

    def _tell(self, folder: Folder, name: bytes | None) -> None:
        for listener in self.change_listeners:
            self.lags += listener.note_change(folder, name)
