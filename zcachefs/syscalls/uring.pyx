# distutils: libraries = uring
"""A read queue on io_uring. It is built only where liburing is installed."""

from libc cimport errno
from libc.stdint cimport uint64_t
from posix.unistd cimport usleep

from zcachefs.syscalls.read_queue cimport Read, ReadQueue, pop

import os

cdef extern from "<liburing.h>" nogil:
    struct io_uring:
        int ring_fd
    struct io_uring_sqe:
        pass
    struct io_uring_cqe:
        int res
    struct io_uring_params:
        unsigned features
    enum: IORING_FEAT_FAST_POLL
    int io_uring_queue_init_params(unsigned entries, io_uring*, io_uring_params*)
    void io_uring_queue_exit(io_uring*)
    io_uring_sqe* io_uring_get_sqe(io_uring*)
    void io_uring_prep_nop(io_uring_sqe*)
    void io_uring_prep_read(io_uring_sqe*, int fd, void* memory, unsigned length, uint64_t position)
    void io_uring_sqe_set_data(io_uring_sqe*, void*)
    unsigned io_uring_sq_ready(io_uring*)
    int io_uring_submit_and_wait(io_uring*, unsigned count)
    int io_uring_peek_cqe(io_uring*, io_uring_cqe**)
    void* io_uring_cqe_get_data(io_uring_cqe*)
    void io_uring_cqe_seen(io_uring*, io_uring_cqe*)

cdef enum:
    ENTRIES = 128
    SHORT_OF_MEMORY_MICROSECONDS = 1000


cdef int checked(int result) except -1:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return 0


cdef class Uring(ReadQueue):
    KIND = "io_uring"

    cdef io_uring ring
    cdef io_uring_params parameters
    cdef bint is_open
    cdef int in_flight

    def __init__(self):
        checked(io_uring_queue_init_params(ENTRIES, &self.ring, &self.parameters))
        self.is_open, self.fd = True, self.ring.ring_fd
        if not self.parameters.features & IORING_FEAT_FAST_POLL:  # Of 5.7; reads came in 5.6.
            checked(-errno.ENOSYS)
        cdef io_uring_sqe* trial = io_uring_get_sqe(&self.ring)
        io_uring_prep_nop(trial)  # A sandbox may allow a ring, and forbid its use.
        io_uring_sqe_set_data(trial, NULL)
        self.in_flight = 1
        self.submit(True)
        self.take()

    def __dealloc__(self):
        if self.is_open:
            io_uring_queue_exit(&self.ring)

    cdef int submit(self, bint wait) except -1:
        cdef io_uring_sqe* entry
        cdef Read* read
        cdef int result = 0
        while self.in_flight < ENTRIES and (read := pop(&self.unsent)) != NULL:
            entry = io_uring_get_sqe(&self.ring)
            io_uring_prep_read(entry, read.fd, read.memory, read.length, read.position)
            io_uring_sqe_set_data(entry, read)
            self.in_flight += 1
        while wait or io_uring_sq_ready(&self.ring):
            with nogil:
                result = io_uring_submit_and_wait(&self.ring, wait)
                if result == -errno.EAGAIN or result == -errno.ENOMEM:
                    usleep(SHORT_OF_MEMORY_MICROSECONDS)
            if result != -errno.EINTR and result != -errno.EAGAIN and result != -errno.ENOMEM:
                checked(result)
                wait = False
        return 0

    cdef Read* take(self) noexcept:
        cdef io_uring_cqe* done
        if io_uring_peek_cqe(&self.ring, &done):
            return NULL
        cdef Read* read = <Read*>io_uring_cqe_get_data(done)
        if read != NULL:
            read.result = done.res
        io_uring_cqe_seen(&self.ring, done)
        self.in_flight -= 1
        return read
