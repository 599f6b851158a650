"""`flush_all`, now or later."""

from zcachefs.cache.stats import object_count
from zcachefs.memcached.items import Items

_NOTE = b"memcached flush"


class Flushes:
    def __init__(self, items: Items) -> None:
        self._items = items
        self._cache = items.cache
        self.due_ms = int(self._cache.note(_NOTE) or 0)

    def flush(self, seconds: int) -> None:
        with self._cache.mutex:
            if seconds <= 0:
                self._clear()
            self._schedule(self._items.expiry(seconds) if seconds > 0 else 0)
        self._items.tally["cmd_flush"] += 1

    def flush_if_due(self) -> None:
        with self._cache.mutex:
            if 0 < self.due_ms <= self._cache.now_ms():
                self._clear()
                self._schedule(0)

    def _clear(self) -> None:
        before = object_count(self._cache)
        self._cache.clear(self._cache.root)
        self._items.tally["flushed_items"] += max(before - object_count(self._cache), 0)

    def _schedule(self, due_ms: int) -> None:
        """In a note, so that a restart does not call it off."""
        if due_ms != self.due_ms:
            self._cache.write_note(_NOTE, b"%d" % due_ms)
            self.due_ms = due_ms
