"""A short busy wait for the event loop, on which a sleep and its waking cost more than a request.

Only a task that has just had work lingers, so an idle service uses no CPU. On a single core none
does, since it would keep out the very client that it waits for.
"""

from libc.stdint cimport int64_t
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from zcachefs.concurrency.fibers cimport Fiber, Scheduler

import os

cdef extern from "<poll.h>" nogil:
    struct pollfd:
        int fd
        short events, revents
    enum: POLLIN
    int poll(pollfd*, unsigned long count, int milliseconds)

cdef enum:
    SLICE_NS = 1_000_000  # Then the loop's other tasks get their turn.
    CLIENT_NS = 60_000  # About the time that a client takes from a reply to its next request.
    DEVICE_NS = 200_000  # And a read of flash, or a client that has a row of replies to take in.

cdef bint has_spare_core = len(os.sched_getaffinity(0)) > 1
cdef int64_t slice_ends_ns


cdef int64_t now_ns() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec * 1_000_000_000LL + now.tv_nsec


cpdef void begin_slice() noexcept:
    global slice_ends_ns
    slice_ends_ns = now_ns() + SLICE_NS


cpdef bint is_slice_over() noexcept:
    return now_ns() > slice_ends_ns


cpdef bint linger(Scheduler fibers, int fd, Fiber fiber=None, bint is_patient=False) except -1:
    cdef int64_t started_ns = now_ns(), news_ns = started_ns, now
    cdef Py_ssize_t read_count = fibers.read_count
    cdef pollfd wanted = pollfd(fd, POLLIN, 0)
    while True:
        has_ended = fibers.advance()
        if fiber is not None and fiber.is_done:
            return False
        with nogil:
            poll(&wanted, 1, 0)
        if wanted.revents:
            return True
        if has_ended or fibers.woken_tasks:
            return False
        now = now_ns()
        if read_count != fibers.read_count:
            read_count, news_ns = fibers.read_count, now
        if now - news_ns >= has_spare_core * (DEVICE_NS if read_count or is_patient else CLIENT_NS):
            return False
        if now - started_ns >= SLICE_NS:
            return False
