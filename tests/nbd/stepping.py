"""Runs an export's background tasks on a mock clock."""

import time
from contextlib import asynccontextmanager

import trio
import trio.testing


@asynccontextmanager
async def running(export, clock):
    """Gives a function that lets time pass until something holds."""

    async def until(condition, seconds=30):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline
            clock.jump(1)
            await trio.testing.wait_all_threads_completed()
            await trio.testing.wait_all_tasks_blocked()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(export.run)
        yield until
        nursery.cancel_scope.cancel()
