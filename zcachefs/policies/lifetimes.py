"""Tells short-lived values from long-lived ones, so that each kind can have zones of its own."""

from collections import deque
from collections.abc import Callable

from zcachefs.zstorage.storage import ZStorage

_MEASURED_SHARE = 1 / 32
_FIRST_GUESS_MS = 600_000
_ALWAYS_BRIEF_MS = 10_000


class Lifetimes:
    """A value is brief if it expires sooner than the device is written over."""

    def __init__(self, storage: ZStorage, clock: Callable[[], float]) -> None:
        self._storage = storage
        self._clock = clock
        self._since: tuple[int, float] | None = None
        self._turnovers_ms: deque[float] = deque(maxlen=9)
        self.brief_ms = _FIRST_GUESS_MS
        """The longest TTL that is brief."""

    def measure(self) -> None:
        """Call as writing goes on. It takes a median, so a pause or a burst changes nothing."""
        tick, now = self._storage.tick, self._clock()
        first_tick, then = self._since = self._since or (tick, now)
        share = (tick - first_tick) / self._storage.capacity_bytes
        if share >= _MEASURED_SHARE:
            self._since = tick, now
            self._turnovers_ms.append(1000 * (now - then) / share)
            median_ms = sorted(self._turnovers_ms)[len(self._turnovers_ms) // 2]
            self.brief_ms = max(int(median_ms), _ALWAYS_BRIEF_MS)
