"""Lets a thread that is under a ban call the cache directly for whatever keeps to that ban.

A thread hop costs more than most cache operations. So a call is first made where it arises. Where
it would break the ban it raises `WouldBlock` instead, at a point from which making the same call
again is harmless, and it is repeated on a thread that is under none.

An event loop is under `NO_WAITING`. A program's own thread is under `NO_PYTHON`, since a signal
handler can raise between any two lines of Python, but never inside compiled code: on such a thread
only compiled code may take a lock or change the cache.
"""

cdef extern from *:
    """static __thread int zcachefs_ban;"""
    int current "zcachefs_ban"

NO_WAITING = BAN_WAITING
NO_PYTHON = BAN_PYTHON


class WouldBlock(BaseException):
    """Control flow, not an error, so `except Exception` lets it pass."""


cpdef int ban(int what) noexcept:
    global current
    current, what = what, current
    return what


cpdef bint may_wait() noexcept:
    return not current & BAN_WAITING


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
