"""Watches how many reads this thread has in flight."""

from contextlib import contextmanager

import greenlet

from zcachefs.concurrency.fibers import scheduler


@contextmanager
def depths():
    """The reads that are in flight, at each moment that a fiber gives way or goes on."""
    seen = [0]
    greenlet.settrace(lambda *_: seen.append(scheduler().read_count))
    try:
        yield seen
    finally:
        greenlet.settrace(None)
