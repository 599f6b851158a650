"""Plays a workload against a temporary cache."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace

from zcachefs.cache.opening import format_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.replay.figures import Figures
from zcachefs.replay.meter import Meter
from zcachefs.replay.player import BlockPlayer, Player, TraceClock
from zcachefs.replay.requests import BATCH_REQUESTS, Request, TraceError, Workload

Progress = Callable[[float, float | None], None]
"""Is told how much is done, and of what total if that is known."""


def replay(
    workload: Workload,
    wanted: FormatOptions,
    run: RunOptions,
    warmup: int = 0,
    limit: int | None = None,
    progress: Progress = lambda done, total: None,
) -> Figures:
    """`warmup` and `limit` count requests. No thread runs beside it, so a seed fixes the figures.

    The timer's barrier follows the trace's clock, but comes at most once in 2,048 requests: a
    sampled trace is far sparser than the traffic that it stands for.
    """
    clock = TraceClock()
    run = replace(run, clock=clock, background=False, seed=run.seed or 0)
    with tempfile.TemporaryDirectory(prefix="zcachefs-replay-") as folder:
        cache = format_cache(os.path.join(folder, "cache.img"), wanted, run)
    with closing(cache):  # The image has no name now, so it goes with us however we end.
        limit = limit or workload.default_limit
        block_bytes = workload.block_bytes
        player = BlockPlayer(cache, clock, block_bytes) if block_bytes else Player(cache, clock)
        meter = Meter(cache, player)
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
                + (f"; {workload.describe_left_out()}" if workload.left_out else "")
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
