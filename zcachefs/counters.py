"""Lifetime counters, which every layer adds to and each checkpoint stores."""

import logging
import time
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, get_args

log = logging.getLogger("zcachefs")

WriteCause = Literal["data", "padding", "gc", "journal", "checkpoint", "index"]
Departure = Literal["evicted", "dropped", "expired", "refused", "damaged"]

_WARNING_INTERVAL_SECONDS = 10


@dataclass(slots=True)
class Counters:
    hits: int = 0
    misses: int = 0
    sets: int = 0
    deletes: int = 0
    user_bytes_written: int = 0
    device_reads: int = 0
    device_bytes_read: int = 0
    zone_resets: int = 0
    read_errors: int = 0
    write_errors: int = 0
    checksum_errors: int = 0
    running_seconds: float = 0
    written: dict[WriteCause, int] = field(
        default_factory=lambda: dict.fromkeys(get_args(WriteCause), 0)
    )
    """Device bytes, by what caused them."""
    departed: dict[Departure, int] = field(
        default_factory=lambda: dict.fromkeys(get_args(Departure), 0)
    )
    """Objects, by why they left: `evicted` is a policy's choice, `dropped` is GC's."""

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def add(self, saved: dict[str, Any]) -> None:
        """Add what `as_dict` gave in an earlier run."""
        for name, mine in self.as_dict().items():
            if isinstance(mine, dict):
                for key in mine:
                    getattr(self, name)[key] += saved.get(name, {}).get(key, 0)
            else:
                setattr(self, name, mine + saved.get(name, 0))


class Warnings:
    """Logs each kind of fault at most once in ten seconds, with a count of those held back."""

    def __init__(self) -> None:
        self._quiet_until: dict[str, float] = {}
        self._held_back: dict[str, int] = {}

    def warn(self, kind: str, message: str) -> None:
        now = time.monotonic()
        if now < self._quiet_until.get(kind, 0):
            self._held_back[kind] = self._held_back.get(kind, 0) + 1
            return
        self._quiet_until[kind] = now + _WARNING_INTERVAL_SECONDS
        held_back = self._held_back.pop(kind, 0)
        log.warning("%s%s", message, f" ({held_back} more like it)" if held_back else "")
