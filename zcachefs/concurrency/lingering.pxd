from zcachefs.concurrency.fibers cimport Fiber, Scheduler

cpdef void begin_slice() noexcept
cpdef bint is_slice_over() noexcept
cpdef bint linger(Scheduler fibers, int fd, Fiber fiber=*, bint is_patient=*) except -1
