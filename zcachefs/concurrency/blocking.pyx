"""Lets a thread that is under a ban call the cache directly for whatever keeps to that ban.

A thread hop costs more than most cache operations. So a call is first made where it arises. Where
it would break the ban it raises `WouldBlock` instead, at a point from which making the same call
again is harmless, and it is repeated on a thread that is under none.

An event loop's fibers are under `NO_WAITING`, for a lock or a write; a read only suspends them. A
program's own thread is under `NO_PYTHON`, since a signal handler can raise between any two lines of
Python, but never inside compiled code: on such a thread only compiled code may take a lock or
change the cache. Code that may hold a lock of its own while it reads is under `NO_SUSPENDING`.
"""

cdef extern from *:
    """static __thread int zcachefs_ban; static __thread void* zcachefs_fiber;"""
    int current "zcachefs_ban"
    void* running "zcachefs_fiber"

NO_SUSPENDING = BAN_SUSPENDING
NO_WAITING = BAN_WAITING
NO_PYTHON = BAN_PYTHON


class WouldBlock(BaseException):
    """Control flow, not an error, so `except Exception` lets it pass."""


cpdef int ban(int what) noexcept:
    global current
    current, what = what, current
    return what


cpdef int banned() noexcept:
    return current


cdef void* current_fiber() noexcept:
    return running


cdef void enter(void* fiber) noexcept:
    global running
    running = fiber


cpdef int about_to_wait() except -1:
    if current & BAN_WAITING:
        raise WouldBlock
    return 0


cpdef int about_to_interpret() except -1:
    if current & BAN_PYTHON:
        raise WouldBlock
    return 0


cpdef int about_to_block() except -1:
    if current:
        raise WouldBlock
    return 0
