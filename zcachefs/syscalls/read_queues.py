"""Chooses the kind of read queue, and keeps a few for whoever needs one next."""

import os

from zcachefs.syscalls.read_queue import ReadQueue
from zcachefs.syscalls.read_threads import ReadThreads

_KINDS: list[type[ReadQueue]] = [ReadThreads]
try:
    from zcachefs.syscalls.uring import Uring

    _KINDS.insert(0, Uring)
except ImportError:
    pass

_MOST_SPARE = 8

_spare: list[ReadQueue] = []
_last_kind = ""


def borrow() -> ReadQueue | None:
    """None if the process is out of descriptors."""
    global _last_kind
    if _spare:
        return _spare.pop()
    for make in _KINDS:
        try:
            queue = make()
        except OSError:
            continue
        _last_kind = queue.KIND
        return queue
    return None


def give_back(queue: ReadQueue) -> None:
    """One with no read in flight."""
    if len(_spare) < _MOST_SPARE:
        _spare.append(queue)


def close_spares() -> None:
    _spare.clear()


def kind() -> str:
    """Of the queue that was made last."""
    if not _last_kind and (queue := borrow()):
        give_back(queue)
    return _last_kind


os.register_at_fork(after_in_child=close_spares)
