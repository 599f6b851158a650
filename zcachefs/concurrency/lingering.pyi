from typing import Any

from zcachefs.concurrency.fibers import Fiber, Scheduler

def begin_slice() -> None:
    """For a task that the loop has just given its turn."""

def is_slice_over() -> bool:
    """Then a task that would go on without a wait must let the others run."""

def linger(
    fibers: Scheduler, fd: int, fiber: Fiber[Any] | None = None, is_patient: bool = False
) -> bool:
    """Advance the fibers for a moment. True as soon as `fd`, unless it is -1, is readable.

    It also ends when that fiber does, or when `fd` is silent and somebody's fiber is done. If it
    `is_patient`, it waits as long for a client as for the device.
    """
