from libc.stdint cimport int64_t

from zcachefs.syscalls.read_queue cimport Read, ReadQueue


cdef class Gathering
cdef class Scheduler


cdef class Fiber:
    cdef Scheduler scheduler
    cdef object function, arguments, value, error, switch, memory_owner
    cdef Gathering gathering
    cdef list waiters
    cdef Read read
    cdef int ban
    cdef readonly bint is_done
    cdef public object on_done

    cdef int suspend(self) except -1
    cpdef result(self)


cdef class Gathering:
    cdef object function, error
    cdef list items, results
    cdef Py_ssize_t next, fiber_count, most_fibers
    cdef bint has_recruit
    cdef Fiber waiter

    cdef int widen(self, Scheduler scheduler) except -1
    cdef work(self)


cdef class Scheduler:
    cdef object new, woken, hub, switch_to_hub, on_first_read
    cdef list idle_greenlets
    cdef ReadQueue queue
    cdef Py_ssize_t fiber_count, unsent_count
    cdef readonly Py_ssize_t read_count
    cdef readonly bint is_attached
    cdef public int requests_fd

    cdef Fiber add(self, function, tuple arguments, int ban)
    cpdef Fiber start(self, function, tuple arguments)
    cpdef bint advance(self, bint wait=*) except -1
    cdef bint exchange(self, bint wait) except -1
    cdef bint run_ready(self) except -1
    cdef bint resume(self, Fiber fiber) except -1
    cdef finish(self, Fiber fiber)


cpdef Scheduler scheduler()
cpdef list gather(function, list items, Py_ssize_t most_fibers=*)
cdef bint can_suspend() except -1
# As pread(2), but an errno is returned below zero. `owner` keeps the memory.
cdef ssize_t read(int fd, void* memory, size_t length, int64_t position, owner) except? -1
