"""When a set-group's objects expire, so that they stop counting without being read."""

from array import array
from typing import Any, Self

from zcachefs.policies.records import TOMBSTONE, Record

_TTL_BITS = 3
"""Objects whose TTLs agree in so many leading bits form a cohort, which lapses with its last."""


class Tally:
    """Gathers the cohorts, as a group's records go by."""

    def __init__(self, now_ms: int) -> None:
        self._now_ms = now_ms
        self._cohorts: dict[int, list[int]] = {}

    def add(self, records: list[Record]) -> None:
        for record in records:
            if record.expires_ms and not record.flags & TOMBSTONE:
                ttl_ms = max(record.expires_ms - self._now_ms, 0)
                cut = max(ttl_ms.bit_length() - _TTL_BITS, 0)
                cohort = self._cohorts.setdefault(ttl_ms >> cut << cut, [0, 0, 0])
                cohort[0] = max(cohort[0], record.expires_ms)
                cohort[1] += 1
                cohort[2] += record.size_bytes

    def expiries(self, objects: int, live_bytes: int) -> "Expiries | None":
        """For a group that holds so much in all. None if nothing in it expires."""
        cohorts = sorted(self._cohorts.values(), reverse=True)
        numbers = [number for cohort in cohorts for number in cohort]
        return Expiries(objects, live_bytes, 0, numbers) if numbers else None


class Expiries:
    __slots__ = "_cohorts", "_live_bytes", "_objects", "lapsed_ms"

    def __init__(self, objects: int, live_bytes: int, lapsed_ms: int, cohorts: list[int]) -> None:
        self._objects = objects
        self._live_bytes = live_bytes
        """As written, less what has lapsed or been replaced."""
        self.lapsed_ms = lapsed_ms
        """What expires by then no longer counts."""
        self._cohorts = array("Q", cohorts)
        """The last expiry time, the objects and the bytes of each; the soonest comes last."""

    @property
    def memory_bytes(self) -> int:
        return 200 + 8 * len(self._cohorts)

    def is_due(self, now_ms: int) -> bool:
        return bool(self._cohorts) and self._cohorts[-3] <= now_ms

    def lapse(self, now_ms: int) -> tuple[float, float]:
        """The shares of the objects and of the bytes that have expired since the last call."""
        objects = size_bytes = 0
        while self.is_due(now_ms):
            size_bytes += self._cohorts.pop()
            objects += self._cohorts.pop()
            self.lapsed_ms = self._cohorts.pop()
        shares = (
            objects / max(self._objects, objects, 1),
            size_bytes / max(self._live_bytes, size_bytes, 1),
        )
        self._objects -= objects
        self._live_bytes -= size_bytes
        return shares

    def discount(self, objects: int, size_bytes: int, expires_ms: int) -> None:
        """So many were replaced, which would have expired about then."""
        self._objects -= objects
        self._live_bytes -= size_bytes
        cohorts = self._cohorts
        for at in range(len(cohorts) - 3, -1, -3) if expires_ms else ():
            if cohorts[at] >= expires_ms:
                cohorts[at + 1] -= min(objects, cohorts[at + 1])
                cohorts[at + 2] -= min(size_bytes, cohorts[at + 2])
                break

    def state(self) -> list[int]:
        return [self._objects, self._live_bytes, self.lapsed_ms, *self._cohorts]

    @classmethod
    def restored(cls, state: list[Any]) -> Self:
        objects, live_bytes, lapsed_ms, *cohorts = map(int, state)
        if len(cohorts) % 3:
            raise ValueError("a cohort is cut short")
        return cls(objects, live_bytes, lapsed_ms, cohorts)
