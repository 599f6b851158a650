"""Many lookups with their reads in flight together."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from zcachefs.blocking import WouldBlock, about_to_block, this_thread

Key = TypeVar("Key")
Result = TypeVar("Result")

_THREADS = 16


class Readers:
    def __init__(self, *, direct: bool) -> None:
        self._pool = ThreadPoolExecutor(_THREADS, "zcachefs-reader") if direct else None

    def look_up(self, get: Callable[[Key], Result], keys: Sequence[Key]) -> dict[Key, Result]:
        """First without waiting, which has the page cache fetch whatever it lacks.

        Direct I/O has no such trick, so there the rest is shared among threads.
        """
        about_to_block()
        found, late = {}, []
        this_thread.may_block = False
        try:
            for key in keys:
                try:
                    found[key] = get(key)
                except WouldBlock:
                    late.append(key)
        finally:
            this_thread.may_block = True
        if self._pool and len(late) > 1:
            shares = (late[first::_THREADS] for first in range(min(_THREADS, len(late))))
            for share in self._pool.map(lambda keys: {key: get(key) for key in keys}, shares):
                found |= share
        else:
            found |= {key: get(key) for key in late}
        return found

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
