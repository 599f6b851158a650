from zcachefs.syscalls.read_queue cimport Read, ReadQueue


cdef class Fiber
cdef class Gathering
cdef class Scheduler


cdef class Request:
    cdef Read read
    cdef bytes memory
    cdef bint is_done
    cdef Fiber waiter


cdef class Fiber:
    cdef Scheduler scheduler
    cdef object function, arguments, value, error, switch
    cdef Gathering gathering
    cdef list waiters
    cdef int ban
    cdef readonly bint is_done
    cdef public object on_done

    cdef int suspend(self, bint widens) except -1
    cpdef result(self)


cdef class Gathering:
    cdef object function, send_ahead, error
    cdef list items, results
    cdef Py_ssize_t next, fiber_count, most_fibers
    cdef bint has_recruit
    cdef Fiber waiter

    cdef int widen(self, Scheduler scheduler) except -1
    cdef work(self)


cdef class Scheduler:
    cdef object new, woken, hub, switch_to_hub, on_first_read
    cdef list idle_greenlets
    cdef dict sent_ahead
    cdef ReadQueue queue
    cdef Py_ssize_t fiber_count, unsent_count
    cdef readonly Py_ssize_t read_count
    cdef readonly bint is_attached
    cdef public int requests_fd, woken_tasks

    cdef Fiber add(self, function, tuple arguments, int ban)
    cpdef Fiber start(self, function, tuple arguments)
    cpdef bint advance(self, bint wait=*) except -1
    cdef bint exchange(self, bint wait) except -1
    cdef bint run_ready(self) except -1
    cdef bint resume(self, Fiber fiber) except -1
    cdef finish(self, Fiber fiber)


cpdef Scheduler scheduler()
cpdef list gather(function, list items, Py_ssize_t most_fibers=*, send_ahead=*)
cdef bint can_suspend() except -1
# These two need that. While a fiber waits, its `gather` gets another if it `widens`.
cdef int send(Request request) except -1
cdef int wait_for(Request request, bint widens) except -1
# Where this thread's fibers keep requests that nobody waits for yet; None off a fiber. Any may go.
cdef dict sent_ahead()
