"""How a front calls the cache from the event loop."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, TypeVarTuple

import trio

from zcachefs.concurrency.blocking import WouldBlock
from zcachefs.concurrency.fibers import Scheduler, scheduler
from zcachefs.concurrency.lingering import begin_slice, linger

Args = TypeVarTuple("Args")
Result = TypeVar("Result")

_DEEP = 8
"""With so many reads in flight, the device loses nothing while other tasks wait a moment."""


async def call(function: Callable[[*Args], Result], *args: *Args) -> Result:
    """Call `function` here, on a fiber. If it must wait for more than reads, again on a thread."""
    fibers = loop_fibers()
    fiber = fibers.start(function, args)
    if not fiber.is_done and (fibers.requests_fd >= 0 or fibers.read_count >= _DEEP):
        linger(fibers, fibers.requests_fd, fiber)
    elif fibers.read_count:
        fibers.advance()
    if not fiber.is_done:
        fibers.requests_fd, fiber.on_done = -1, partial(_wake, fibers, trio.lowlevel.current_task())
        await trio.lowlevel.wait_task_rescheduled(_refuse_to_cancel)
        fibers.woken_tasks -= 1
        begin_slice()
    try:
        return fiber.result()
    except WouldBlock:
        pass
    return await trio.to_thread.run_sync(function, *args)


def loop_fibers() -> Scheduler:
    fibers = scheduler()
    if not fibers.is_attached:
        has_read = trio.Event()
        trio.lowlevel.spawn_system_task(_feed, fibers, has_read)
        fibers.attach(has_read.set)
    return fibers


async def _feed(fibers: Scheduler, has_read: trio.Event) -> None:
    """Until the loop ends."""
    try:
        await has_read.wait()
        while True:
            await trio.lowlevel.wait_readable(fibers.fd)
            fibers.advance()
    finally:
        fibers.detach()


def _wake(fibers: Scheduler, task: trio.lowlevel.Task, _: object) -> None:
    fibers.woken_tasks += 1
    trio.lowlevel.reschedule(task)


def _refuse_to_cancel(_: object) -> trio.lowlevel.Abort:
    """A fiber may hold the mutex, or have begun a change."""
    return trio.lowlevel.Abort.FAILED
