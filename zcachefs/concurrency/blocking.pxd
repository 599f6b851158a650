cdef enum:
    BAN_WAITING = 1
    BAN_PYTHON = 2
    BAN_SUSPENDING = 4

cpdef int ban(int what) noexcept
cpdef int banned() noexcept
cpdef int about_to_wait() except -1
cpdef int about_to_interpret() except -1
cpdef int about_to_block() except -1

# The `Fiber` that this thread is running, or NULL.
cdef void* current_fiber() noexcept
cdef void enter(void* fiber) noexcept
