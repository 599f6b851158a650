"""What `stats` says, in memcached's words. To tools, the cache is one slab class of 1 MiB pages."""

import os
import resource
import time
from collections.abc import Mapping
from typing import Any

from zcachefs import __version__
from zcachefs.cache.stats import Since
from zcachefs.memcached.items import Items
from zcachefs.text.units import MIB

VERSION = f"1.6.18+zcachefs-{__version__}"
"""Clients choose their dialect by the number at its start."""
MOST_CONNECTIONS = 1024
SLAB_CLASS = 1

Group = Mapping[str, object]

_NEVER_HAPPEN = (
    *("conn_yields", "listen_disabled_num", "auth_cmds", "auth_errors", "direct_reclaims"),
    *("lru_crawler_starts", "crawler_items_checked", "crawler_reclaimed"),
    *("moves_to_cold", "moves_to_warm", "moves_within_lru"),
)
_OF_A_SLAB = (
    *("get_hits", "cmd_set", "delete_hits", "incr_hits", "decr_hits"),
    *("cas_hits", "cas_badval", "touch_hits"),
)


class Figures:
    """Commands are this front's, and items those of all fronts. Both count from the last reset."""

    def __init__(self, items: Items) -> None:
        self._items = items
        self._started = time.monotonic()
        self._since = Since(items.cache)
        self.connections = 0

    def reset(self) -> None:
        self._since = Since(self._items.cache)
        self._items.tally.update(dict.fromkeys(self._items.tally, 0))

    def group(self, name: bytes) -> Group | None:
        groups = {
            b"": self._general,
            b"settings": self._settings,
            b"items": self._of_items,
            b"slabs": self._of_slabs,
            b"sizes": self._of_sizes,
        }
        return groups[name](self._since.statistics()) if name in groups else None

    def _general(self, cache: dict[str, Any]) -> Group:
        tally, departed = self._items.tally, cache["departed"]
        usage = resource.getrusage(resource.RUSAGE_SELF)
        return {
            "pid": os.getpid(),
            "uptime": int(time.monotonic() - self._started),
            "time": int(time.time()),
            "version": VERSION,
            "pointer_size": 64,
            "rusage_user": f"{usage.ru_utime:.6f}",
            "rusage_system": f"{usage.ru_stime:.6f}",
            "threads": 1,
            "max_connections": MOST_CONNECTIONS,
            "curr_connections": self.connections,
            "accepting_conns": 1,
            "cmd_get": tally["get_hits"] + tally["get_misses"],
            "cmd_touch": tally["touch_hits"] + tally["touch_misses"],
            **tally,
            "curr_items": cache["objects"],
            "total_items": cache["sets"],
            "bytes": cache["live_bytes"],
            "limit_maxbytes": cache["capacity_bytes"],
            "evictions": departed["evicted"] + departed["dropped"],
            "reclaimed": departed["expired"],
            "refused_items": departed["refused"],
            "damaged_items": departed["damaged"],
            "write_amplification": f"{cache['write_amplification']:.3f}",
            **dict.fromkeys(_NEVER_HAPPEN, 0),
        }

    def _settings(self, cache: dict[str, Any]) -> Group:
        return {
            "maxbytes": cache["capacity_bytes"],
            "maxconns": MOST_CONNECTIONS,
            "item_size_max": self._items.most_value_bytes,
            "num_threads": 1,
            "evictions": "on",
            "binding_protocol": "auto-negotiate",
            **dict.fromkeys(("cas_enabled", "flush_enabled", "dump_enabled"), "yes"),
            **dict.fromkeys(("auth_enabled_sasl", "lru_crawler"), "no"),
        }

    def _of_items(self, cache: dict[str, Any]) -> Group:
        general = self._general(cache)
        fields = {
            "number": general["curr_items"],
            "age": 0,
            "mem_requested": general["bytes"],
            "evicted": general["evictions"],
            "evicted_time": 0,
            "outofmemory": general["store_no_memory"],
            "reclaimed": general["reclaimed"],
        }
        return {f"items:{SLAB_CLASS}:{name}": value for name, value in fields.items()}

    def _of_sizes(self, cache: dict[str, Any]) -> Group:
        return {"sizes_status": "disabled"}

    def _of_slabs(self, cache: dict[str, Any]) -> Group:
        """A chunk is an object of the mean size."""
        objects, pages = cache["objects"], max(-(-cache["live_bytes"] // MIB), 1)
        chunk_bytes = max(cache["live_bytes"] // max(objects, 1), 1)
        is_full = cache["departed"]["evicted"] or cache["departed"]["dropped"]
        free_bytes = 0 if is_full else max(cache["capacity_bytes"] - cache["live_bytes"], 0)
        free_chunks = free_bytes // chunk_bytes
        fields = {
            "chunk_size": chunk_bytes,
            "chunks_per_page": max(MIB // chunk_bytes, 1),
            "total_pages": pages,
            "total_chunks": objects + free_chunks,
            "used_chunks": objects,
            "free_chunks": free_chunks,
            "free_chunks_end": 0,
            **{name: self._items.tally[name] for name in _OF_A_SLAB},
        }
        totals = {"active_slabs": 1, "total_malloced": pages * MIB}
        return {f"{SLAB_CLASS}:{name}": value for name, value in fields.items()} | totals
