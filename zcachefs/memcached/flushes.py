"""`flush_all`, now or later. It removes the keys that its client could delete."""

import os

from zcachefs.cache.namespace import END_OF_LISTING
from zcachefs.cache.stats import object_count
from zcachefs.memcached.items import Items
from zcachefs.memcached.rights import Rights
from zcachefs.syscalls.permissions import User

_NOTE = b"memcached flush"
"""When a delayed one is due, the sequence number at which it was asked for, and by which user."""
_KEYS_A_BATCH = 256


class Flushes:
    def __init__(self, items: Items) -> None:
        self._items = items
        self._cache = items.cache
        numbers = *map(int, self._cache.note(_NOTE).split()), 0, 0, 0
        self.due_ms, self._version, uid = numbers[:3]
        self._rights = Rights(self._cache, lambda: User(uid))

    def flush(self, seconds: int, rights: Rights) -> None:
        self._cache.require_writable()
        with self._cache.mutex:
            if seconds <= 0:
                self._clear(rights)
            self._schedule(self._items.expiry(seconds) if seconds > 0 else 0, rights)
        self._items.tally["cmd_flush"] += 1

    def flush_if_due(self) -> None:
        with self._cache.mutex:
            if self._cache.engine.clock.has_expired(self.due_ms, self._version):
                self._clear(self._rights)
                self._schedule(0, self._rights)

    def _clear(self, rights: Rights) -> None:
        cache = self._cache
        before = object_count(cache)
        if cache.has_only_open_keys(cache.root) or rights.is_owner:
            cache.clear(cache.root)
        else:
            self._remove_each(rights)
        self._items.tally["flushed_items"] += max(before - object_count(cache), 0)

    def _remove_each(self, rights: Rights) -> None:
        cache, position = self._cache, 0
        while position < END_OF_LISTING:
            keys, position = cache.keys_from(cache.root, position, _KEYS_A_BATCH)
            for key, _ in keys:
                if (now := cache.attributes(cache.root, key)) and rights.allows(os.W_OK, now):
                    cache.remove(cache.root, key)
        cache.engine.scheduler.commit_journal()

    def _schedule(self, due_ms: int, rights: Rights) -> None:
        """In a note, so that a restart does not call it off."""
        if due_ms or self.due_ms:
            version = self._cache.engine.sequence.last
            self._cache.write_note(_NOTE, b"%d %d %d" % (due_ms, version, rights.user.uid))
            self.due_ms, self._version, self._rights = due_ms, version, rights
