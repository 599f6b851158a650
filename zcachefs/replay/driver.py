"""Plays a workload against a temporary cache, and works out the figures."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from time import perf_counter

from zcachefs.cache.namespace import Namespace
from zcachefs.cache.opening import format_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.cache.stats import statistics
from zcachefs.replay.figures import Figures, Sample, ratio
from zcachefs.replay.player import Player, TraceClock
from zcachefs.replay.requests import BATCH_REQUESTS, Request, TraceError, Workload

Progress = Callable[[float, float | None], None]

_MOST_SAMPLES = 1024


def replay(
    workload: Workload,
    wanted: FormatOptions,
    run: RunOptions,
    warmup: int = 0,
    limit: int | None = None,
    progress: Progress = lambda done, total: None,
) -> Figures:
    """Writers do the background work, so a seed fixes the figures.

    The timer's barrier follows the trace's clock, but comes at most once in 2,048 requests: a
    sampled trace is far sparser than the traffic that it stands for.
    """
    clock = TraceClock()
    run = replace(run, clock=clock, background=False, seed=run.seed or 0)
    with tempfile.TemporaryDirectory(prefix="zcachefs-replay-") as folder:
        cache = format_cache(os.path.join(folder, "cache.img"), wanted, run)
    with closing(cache):  # The image has no name now, so it goes with us however we end.
        limit = limit or workload.default_limit
        meter = _Meter(cache, Player(cache, clock))
        barrier_at = clock() + run.sync_interval_seconds
        for batch in _batches(workload, warmup, limit):
            meter.play(batch)
            if run.sync_interval_seconds and clock() >= barrier_at:
                meter.sync()
                barrier_at = clock() + run.sync_interval_seconds
            if meter.requests == warmup:
                meter.restart()
            fraction = workload.fraction_read()
            if fraction is None:
                progress(meter.requests, limit)
            else:
                progress(max(fraction, meter.requests / limit if limit else 0), 1)
        if meter.requests <= warmup:
            raise TraceError(
                f"{workload.name}: it has {meter.requests:,} requests"
                + (", and the warm-up takes them all" if warmup else "")
            )
        return meter.finish()


def _batches(workload: Workload, warmup: int, limit: int | None) -> Iterator[list[Request]]:
    """Of one size however the input was cut, and ending at the warm-up's end and at the limit."""
    done, waiting = 0, list[Request]()
    with closing(workload.batches()) as batches:
        for batch in batches:
            waiting += batch
            while True:
                ends = done + BATCH_REQUESTS - done % BATCH_REQUESTS, warmup, limit or 0
                size = min(end for end in ends if end > done) - done
                if len(waiting) < size:
                    break
                yield waiting[:size]
                del waiting[:size]
                done += size
                if done == limit:
                    return
    if waiting:
        yield waiting


class _Meter:
    def __init__(self, cache: Namespace, player: Player) -> None:
        self._cache = cache
        self._player = player
        self._counters = cache.engine.counters
        self.requests = 0
        self._timeline = [self._sample()]
        self._spacing = 1
        self._filled: Sample | None = None
        self.restart()

    def restart(self) -> None:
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
        counters = self._counters
        written = sum(counters.written.values())
        return Sample(
            self.requests, counters.hits, counters.misses, counters.user_bytes_written, written
        )
