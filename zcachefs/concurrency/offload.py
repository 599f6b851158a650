"""How a front calls the cache from the event loop."""

from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import trio

from zcachefs.concurrency.blocking import NO_WAITING, WouldBlock, ban

Args = TypeVarTuple("Args")
Result = TypeVar("Result")


async def call(function: Callable[[*Args], Result], *args: *Args) -> Result:
    """Call `function` here if it needs no wait, and otherwise again on a thread."""
    ban(NO_WAITING)
    try:
        return function(*args)
    except WouldBlock:
        pass
    finally:
        ban(0)
    return await trio.to_thread.run_sync(function, *args)
