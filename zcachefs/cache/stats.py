"""Figures about an open cache, as plain data."""

from typing import Any

from zcachefs.cache.directories import BYTES_A_DIRECTORY
from zcachefs.cache.namespace import Namespace
from zcachefs.concurrency import blocking
from zcachefs.syscalls import read_queues


def statistics(namespace: Namespace) -> dict[str, Any]:
    blocking.about_to_block()  # A checkpoint may hold the lock for long.
    engine = namespace.engine
    engine.require_open()
    storage = engine.storage
    with engine.lock:
        stores = [store.stats() for store in engine.stores]
        engine.count_running_time()
        counters = engine.counters.as_dict()
    requests = counters["hits"] + counters["misses"]
    device_bytes = sum(counters["written"].values())
    user_bytes = counters["user_bytes_written"]
    directories = len(engine.tree.by_id)
    index_bytes = sum(store.index_bytes for store in stores) + directories * BYTES_A_DIRECTORY
    index_bytes += engine.tree.xattr_bytes
    details = {name: value for store in stores for name, value in store.details.items()}
    for small in stores[1:]:
        details |= {"small_objects": small.objects, "small_index_bytes": small.index_bytes}
    drive_writes = device_bytes / storage.device.geometry.capacity_bytes
    days = counters["running_seconds"] / 86400
    return {
        "device": storage.device.path,
        "policy": engine.policy.name,
        "options": dict(storage.superblock.options),
        "size_bytes": storage.device.geometry.size_bytes,
        "capacity_bytes": storage.capacity_bytes,
        "disk_full": storage.zones.space.limit_bytes is not None,
        "read_queue": read_queues.kind(),
        "pending_file": str(engine.journal.copies.path or "") or None,
        "max_value_bytes": namespace.fitting_value_bytes(),
        "objects": sum(store.objects for store in stores),
        "directories": directories - 1,
        "regions": len(storage.zmap),
        "live_bytes": sum(store.live_bytes for store in stores),
        "index_bytes": index_bytes + (engine.admission.memory_bytes if engine.admission else 0),
        "hit_ratio": counters["hits"] / requests if requests else 0.0,
        "device_bytes_written": device_bytes,
        "write_amplification": device_bytes / user_bytes if user_bytes else 0.0,
        "drive_writes_per_day": drive_writes / days if days else 0.0,
        **counters,
        "latency_seconds": {
            "read": namespace.read_latency.percentiles(),
            "write": namespace.write_latency.percentiles(),
        },
        "details": details,
    }


def object_count(namespace: Namespace) -> int:
    blocking.about_to_block()
    with namespace.engine.lock:
        return sum(store.stats().objects for store in namespace.engine.stores)


class Since:
    """The statistics, with the counters from the moment that this was made. They never fall."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._first = namespace.engine.counters.as_dict()
        self._highest: dict[str, Any] = {}

    def statistics(self) -> dict[str, Any]:
        figures = statistics(self._namespace)
        self._highest = _gains(figures, self._first, self._highest)
        return figures | self._highest


def _gains(now: dict[str, Any], first: dict[str, Any], highest: dict[str, Any]) -> dict[str, Any]:
    """A count can go back: the mount withdraws a miss when the lookup led to a create."""
    return {
        name: _gains(now[name], count, highest.get(name, {}))
        if isinstance(count, dict)
        else max(now[name] - count, highest.get(name, 0))
        for name, count in first.items()
    }


def zone_table(namespace: Namespace) -> list[dict[str, Any]]:
    engine = namespace.engine
    engine.require_open()
    storage = engine.storage
    table = []
    for number, zone in enumerate(storage.device.zones):
        regions = storage.zmap.in_zone(number)
        with engine.lock:
            shares = [engine.stores[region.owner].occupancy(region) for region in regions]
        written = regions[-1].offset + regions[-1].length if regions else 0
        table.append(
            {
                "zone": number,
                "group": storage.zones.groups[number].value,
                "capacity_bytes": zone.capacity,
                "written_bytes": zone.written if number in storage.device.active else written,
                "valid_bytes": sum(valid for valid, _ in shares),
                "vop_bytes": sum(vop for _, vop in shares),
            }
        )
    return table
