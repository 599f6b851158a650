cpdef int current_umask() noexcept
