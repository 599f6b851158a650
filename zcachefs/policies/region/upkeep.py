"""The index's background work: expiry, new epochs, and the sweeps that follow from both."""

from zcachefs.policies.protocol import Environment
from zcachefs.policies.region.eviction import Eviction
from zcachefs.policies.region.forecast import Forecast
from zcachefs.policies.region.index import RegionIndex

_SWEEP_ABOVE_DROPPED_SHARE = 0.08
_SLICES_A_STEP = 16
_LEAST_TURNOVER_SHARE = 1 / 16


class Upkeep:
    def __init__(self, env: Environment, index: RegionIndex, eviction: Eviction) -> None:
        self._env = env
        self._index = index
        self._eviction = eviction
        self._cursor: tuple[int, int] | None = None
        self._has_expired = False
        self.forecast = Forecast(index.reuse, in_passes=env.in_passes)

    def expire(self) -> None:
        """Stop counting what has expired. It leads to no write. Needs the lock."""
        if (objects := self._index.lapse(self._env.now_ms)) is not None:
            self._env.counters.departed["expired"] += objects
            self._has_expired = True

    def has_work(self) -> bool:
        index = self._index
        is_littered = index.dropped_entries > _SWEEP_ABOVE_DROPPED_SHARE * index.entry_count
        return self._cursor is not None or self.forecast.is_due or is_littered

    def work(self) -> None:
        """Needs the turn."""
        if self._cursor is None and self.forecast.is_due:
            with self._env.lock:
                self.expire()
                self._begin_epoch()
        for _ in range(_SLICES_A_STEP):
            with self._env.lock:
                # A key that is swept leaves no trace, so writing it again journals nothing. After
                # a power cut, and with the clock set back, only the time keeps its old value away.
                if self._has_expired:
                    self._env.storage.journal.record_the_time()
                    self._has_expired = False
                self._cursor = self._index.sweep(self._cursor)
            if self._cursor is None:
                break

    def _begin_epoch(self) -> None:
        """The store's size is what another store has left it."""
        index, reuse, storage = self._index, self._index.reuse, self._env.storage
        regions = storage.zmap.regions()
        others = {region.zone for region in regions if region.owner != self._env.owner}
        reuse.turnover_bytes = max(
            storage.capacity_bytes - len(others) * storage.zones.capacity,
            storage.capacity_bytes * _LEAST_TURNOVER_SHARE,
        )
        live_bytes = max(index.live_bytes, 1)
        reuse.typical_bytes = live_bytes / max(index.objects, 1)
        self._eviction.begin_epoch(regions)
        self.forecast.update()
