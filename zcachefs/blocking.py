"""Lets an event loop call the cache directly for whatever needs no wait.

A thread hop costs more than most cache operations. So a front first makes the call on its own
thread, in `offload.call`. Where the call would wait for the device or for a lock, it raises
`WouldBlock` instead, at a point from which making the same call again is harmless, and the front
repeats it on a worker thread.
"""

import threading


class WouldBlock(BaseException):
    """Control flow, not an error, so `except Exception` lets it pass."""


class _ThisThread(threading.local):
    may_block = True


this_thread = _ThisThread()


def about_to_block() -> None:
    """Call before a wait, and before steps that cannot be repeated if a later one must wait."""
    if not this_thread.may_block:
        raise WouldBlock
