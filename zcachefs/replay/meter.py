"""Watches the cache's counters during a replay, and works out the figures."""

from time import perf_counter

from zcachefs.cache.namespace import Namespace
from zcachefs.cache.stats import statistics
from zcachefs.replay.figures import Figures, Sample, ratio
from zcachefs.replay.player import Player
from zcachefs.replay.requests import Request

_MOST_SAMPLES = 1024


class Meter:
    def __init__(self, cache: Namespace, player: Player) -> None:
        self._cache = cache
        self._player = player
        self._counters = cache.engine.counters
        self.requests = 0
        self._timeline = [self._sample()]
        self._spacing = 1
        """The least number of requests between two samples of the timeline."""
        self._filled: Sample | None = None
        """Taken once the device has been written once over, and is collecting."""
        self.restart()

    def restart(self) -> None:
        """The figures count from here; the timeline keeps what came before."""
        player = self._player
        player.hit_bytes = player.missed_bytes = player.hit_reads = player.miss_reads = 0
        player.engine_seconds = player.too_large = 0
        self._first, self._before = self._sample(), self._counters.as_dict()
        self._started = perf_counter()

    def play(self, batch: list[Request]) -> None:
        self._player.play(batch)
        self.requests += len(batch)
        if self.requests - self._timeline[-1].requests >= self._spacing:
            self._timeline.append(self._sample())
        if len(self._timeline) > _MOST_SAMPLES:
            del self._timeline[1::2]
            self._spacing = self._timeline[1].requests
        if not self._filled and self._counters.zone_resets > self._before["zone_resets"] + 8:
            storage = self._cache.engine.storage
            self._filled = self._sample() if storage.tick > storage.capacity_bytes else None

    def sync(self) -> None:
        started = perf_counter()
        self._cache.sync()
        self._player.engine_seconds += perf_counter() - started

    def finish(self) -> Figures:
        """Closes the cache, since what a clean stop writes counts too."""
        seconds, player = perf_counter() - self._started, self._player
        last, stats = self._sample(), statistics(self._cache)
        self._cache.close()
        total, after = self._sample().since(self._first), self._counters.as_dict()
        steady = self._filled and last.since(max(self._filled, self._first)).write_amplification

        def growth(name: str) -> dict[str, int]:
            return {key: count - self._before[name][key] for key, count in after[name].items()}

        return Figures(
            policy=stats["policy"],
            size_bytes=stats["size_bytes"],
            requests=total.requests,
            hits=total.hits,
            misses=total.misses,
            hit_ratio=total.hit_ratio or 0.0,
            byte_hit_ratio=ratio(player.hit_bytes, player.hit_bytes + player.missed_bytes) or 0.0,
            user_bytes_written=total.user_bytes_written,
            device_bytes_written=total.device_bytes_written,
            write_amplification=total.write_amplification or 0.0,
            steady_write_amplification=steady,
            device_bytes_by_cause=growth("written"),
            departed=growth("departed"),
            too_large=player.too_large,
            objects=stats["objects"],
            index_bytes=stats["index_bytes"],
            index_bits_per_object=ratio(8 * stats["index_bytes"], stats["objects"]),
            device_reads_per_hit=ratio(player.hit_reads, total.hits),
            device_reads_per_miss=ratio(player.miss_reads, total.misses),
            requests_per_second=total.requests / seconds,
            engine_share=player.engine_seconds / seconds,
            timeline=[*(each for each in self._timeline if each.requests < last.requests), last],
            stats=stats,
        )

    def _sample(self) -> Sample:
        counters, player = self._counters, self._player
        written = sum(counters.written.values())
        return Sample(
            self.requests, player.hits, player.misses, counters.user_bytes_written, written
        )
