"""Lifetime counters, which every layer adds to and each checkpoint stores."""

from typing import Any, Literal, get_args

WriteCause = Literal["data", "padding", "gc", "journal", "checkpoint", "index"]
Departure = Literal["evicted", "dropped", "expired", "refused", "damaged"]

_NUMBERS = (
    *("hits", "misses", "sets", "deletes", "user_bytes_written", "device_reads"),
    *("device_bytes_read", "zone_resets", "read_errors", "write_errors", "checksum_errors"),
    *("bytes_from_cache", "bytes_from_origin", "running_seconds"),
)


class Counters:
    def __init__(self) -> None:
        self.hits = self.misses = self.sets = self.deletes = self.user_bytes_written = 0
        self.device_reads = self.device_bytes_read = self.zone_resets = 0
        self.read_errors = self.write_errors = self.checksum_errors = 0
        self.bytes_from_cache = self.bytes_from_origin = 0
        """Of contents, by a front that has an origin."""
        self.running_seconds = 0.0
        self.written: dict[WriteCause, int] = dict.fromkeys(get_args(WriteCause), 0)
        """Device bytes, by what caused them."""
        self.departed: dict[Departure, int] = dict.fromkeys(get_args(Departure), 0)
        """Objects, by why they left: `evicted` is a policy's choice, `dropped` is GC's."""

    def count_set(self, size_bytes: int) -> None:
        self.sets += 1
        self.user_bytes_written += size_bytes

    def departures(self) -> int:
        count = self.zone_resets - self.departed["refused"]
        for objects in self.departed.values():
            count += objects
        return count

    def as_dict(self) -> dict[str, Any]:
        numbers = {name: getattr(self, name) for name in _NUMBERS}
        return numbers | {"written": dict(self.written), "departed": dict(self.departed)}

    def add(self, saved: dict[str, Any]) -> None:
        """Add what `as_dict` gave in an earlier run."""
        for name, mine in self.as_dict().items():
            if isinstance(mine, dict):
                for key in mine:
                    getattr(self, name)[key] += saved.get(name, {}).get(key, 0)
            else:
                setattr(self, name, mine + saved.get(name, 0))
