"""Many lookups with their reads in flight together."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from zcachefs.concurrency.blocking import NO_PYTHON, NO_WAITING, WouldBlock, about_to_wait, ban
from zcachefs.concurrency.threads import Threads

Key = TypeVar("Key")
Result = TypeVar("Result")

_THREADS = 16


class Readers:
    def __init__(self, threads: Threads, *, direct: bool) -> None:
        self._threads = threads
        self._direct = direct

    def look_up(self, get: Callable[[Key], Result], keys: Sequence[Key]) -> dict[Key, Result]:
        """First without waiting, which has the page cache fetch whatever it lacks.

        Direct I/O has no such trick, so there the rest is shared among threads.
        """
        about_to_wait()
        found, late = {}, []
        before = ban(NO_WAITING | NO_PYTHON)
        try:
            for key in keys:
                try:
                    found[key] = get(key)
                except WouldBlock:
                    late.append(key)
        finally:
            ban(before)
        if not self._direct or len(late) < 2:
            return found | {key: self._threads.call(get, key) for key in late}
        shares = [late[first::_THREADS] for first in range(min(_THREADS, len(late)))]
        for job in [self._threads.start(_each, get, share) for share in shares]:
            found |= job.result()
        return found


def _each(get: Callable[[Key], Result], keys: list[Key]) -> dict[Key, Result]:
    return {key: get(key) for key in keys}
