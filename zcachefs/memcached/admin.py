"""The commands that are about the server: flush_all, stats, version and verbosity."""

import os
import time

from zcachefs import __version__
from zcachefs.cache.stats import statistics
from zcachefs.memcached.classic import BAD_EXPIRY
from zcachefs.memcached.items import Items, signed, unsigned

_VERSION = f"1.6.18+zcachefs-{__version__}"
"""Clients choose their dialect by the number at its start."""
_FLUSH_NOTE = b"memcached flush"


class Admin:
    def __init__(self, items: Items) -> None:
        self._cache = items.cache
        self._started = time.monotonic()
        self.flush_at_ms = int(self._cache.note(_FLUSH_NOTE) or 0)
        self.connections = self.total_connections = 0

    def flush_if_due(self) -> None:
        with self._cache.mutex:
            if 0 < self.flush_at_ms <= self._cache.now_ms():
                self._cache.clear(self._cache.root)
                self._schedule_flush(0)

    def flush_all(self, items: Items, words: list[bytes], data: bytes | None) -> bytes:
        seconds = signed(words[1], BAD_EXPIRY) if words[1:] not in ([], [b"noreply"]) else 0
        with self._cache.mutex:
            if seconds <= 0:
                self._cache.clear(self._cache.root)
            self._schedule_flush(items.expiry(seconds) if seconds > 0 else 0)
        return b"OK\r\n"

    def version(self, items: Items, words: list[bytes], data: bytes | None) -> bytes:
        return f"VERSION {_VERSION}\r\n".encode()

    def verbosity(self, items: Items, words: list[bytes], data: bytes | None) -> bytes:
        unsigned(words[1], 32)
        return b"OK\r\n"

    def stats(self, items: Items, words: list[bytes], data: bytes | None) -> bytes:
        """The cache's counters are for its lifetime and all its fronts, and cannot be reset."""
        figures = statistics(self._cache)
        general = {
            "pid": os.getpid(),
            "uptime": int(time.monotonic() - self._started),
            "time": int(time.time()),
            "version": _VERSION,
            "pointer_size": 64,
            "threads": 1,
            "curr_connections": self.connections,
            "total_connections": self.total_connections,
            "cmd_get": figures["hits"] + figures["misses"],
            "cmd_set": figures["sets"],
            "get_hits": figures["hits"],
            "get_misses": figures["misses"],
            "curr_items": figures["objects"],
            "total_items": figures["sets"],
            "bytes": figures["live_bytes"],
            "limit_maxbytes": figures["capacity_bytes"],
            "evictions": figures["departed"]["evicted"] + figures["departed"]["dropped"],
            "write_amplification": f"{figures['write_amplification']:.3f}",
        }
        settings = {"maxbytes": figures["capacity_bytes"], "item_size_max": items.most_value_bytes}
        groups = {b"": general, b"settings": settings, b"items": {}, b"slabs": {}, b"sizes": {}}
        group = groups.get(b"".join(words[1:2]))
        if group is None:
            return b"ERROR\r\n"
        return (
            "".join(f"STAT {name} {value}\r\n" for name, value in group.items()).encode()
            + b"END\r\n"
        )

    def _schedule_flush(self, at_ms: int) -> None:
        """In a note, so that a restart does not call it off."""
        if at_ms != self.flush_at_ms:
            self._cache.write_note(_FLUSH_NOTE, b"%d" % at_ms)
            self.flush_at_ms = at_ms
