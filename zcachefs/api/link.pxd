# Types for compiling link.py, which lies on the path of every request.

cimport cython

from zcachefs.syscalls.umask cimport current_umask


cdef class Connection:
    cdef object _socket, _send, _receive, _pack, _unpacker, _pid, __weakref__
    cdef int _umask
    cdef readonly bint is_in_step

    cpdef bint is_usable(self) except -1

    @cython.locals(umask=int)
    cpdef ask(self, tuple request)

    @cython.locals(reply=tuple, message=bytes)
    cdef _exchange(self, tuple request)
    cdef Py_ssize_t _send_some(self, bytes data) except -1
    cdef bytes _receive_some(self)


cdef class Link:
    cdef readonly object device
    cdef object _arguments
    cdef list _idle
    cdef bint _has_joined, _is_closed

    @cython.locals(connection=Connection)
    cpdef ask(self, tuple request)

    @cython.locals(connection=Connection)
    cpdef Connection take(self)
    cpdef put_back(self, Connection connection)
