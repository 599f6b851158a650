"""Stops a cache cleanly when its program forgets to: on dropping it, or on ending."""

import atexit
import logging
import os
import sys
import threading
from typing import Protocol

from zcachefs.cache.engine import Engine
from zcachefs.concurrency.threads import Threads
from zcachefs.errors import Error

log = logging.getLogger("zcachefs")


class Closable(Protocol):
    engine: Engine
    threads: Threads
    is_dropped: bool

    def close(self) -> None: ...


_open: set[Closable] = set()
_watcher: threading.Thread | None = None


def watch(cache: Closable) -> None:
    global _watcher
    _open.add(cache)
    if _watcher is None and _ends_without_atexit():
        _watcher = threading.Thread(target=_close_after_the_others, name="zcachefs", daemon=False)
        _watcher.start()


def forget(cache: Closable) -> None:
    _open.discard(cache)


def close_unasked(cache: Closable) -> None:
    try:
        cache.close()
    except Error as error:
        log.error("%s", error)


def await_dropped() -> bool:
    """Until the caches that nothing refers to are closed. True if any other is open."""
    for cache in list(_open):
        if cache.is_dropped:
            close_unasked(cache)
    return bool(_open)


def _close_all() -> None:
    for cache in list(_open):
        cache.threads.run(close_unasked, cache)


def _ends_without_atexit() -> bool:
    """A worker of `multiprocessing` does, unless it was spawned. It does wait for its threads."""
    if "multiprocessing" not in sys.modules:
        return False
    import multiprocessing

    is_importing_main = getattr(multiprocessing.current_process(), "_inheriting", False)
    is_worker = is_importing_main or multiprocessing.parent_process() is not None
    return is_worker and multiprocessing.get_start_method(allow_none=True) != "spawn"


def _close_after_the_others() -> None:
    threading.main_thread().join()  # A daemon, if a daemon thread forked it.
    me = threading.current_thread()
    while others := [
        each
        for each in threading.enumerate()
        if not each.daemon and each is not me and each.is_alive()
    ]:
        others[0].join()
    _close_all()


def _disown_in_child() -> None:
    global _watcher
    _watcher = None
    while _open:
        _open.pop().engine.abandon("belongs to the parent process; open it with shared=True")


atexit.register(_close_all)
os.register_at_fork(after_in_child=_disown_in_child)
