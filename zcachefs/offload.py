"""How a front calls the cache from the event loop."""

from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import trio

from zcachefs.blocking import WouldBlock, this_thread

Args = TypeVarTuple("Args")
Result = TypeVar("Result")


async def call(function: Callable[[*Args], Result], *args: *Args) -> Result:
    """Call `function` here if it needs no wait, and otherwise again on a thread."""
    this_thread.may_block = False
    try:
        return function(*args)
    except WouldBlock:
        pass
    finally:
        this_thread.may_block = True
    return await trio.to_thread.run_sync(function, *args)
