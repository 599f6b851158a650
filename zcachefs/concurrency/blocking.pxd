cdef enum:
    BAN_WAITING = 1
    BAN_PYTHON = 2

cpdef int ban(int what) noexcept
cpdef bint may_wait() noexcept
cpdef int about_to_wait() except -1
cpdef int about_to_interpret() except -1
cpdef int about_to_block() except -1
