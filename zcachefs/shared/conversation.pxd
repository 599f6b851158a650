# Types for compiling conversation.py, which lies on the path of every request.

cimport cython

from zcachefs.cache.modes cimport Writer
from zcachefs.cache.values cimport Values


cdef class Conversation:
    cdef Values _cache
    cdef object _snapshot, _draft, _credentials
    cdef Writer _writer
    cdef bint _is_read_only
    cdef Py_ssize_t _stored

    cpdef tuple answer(self, tuple request)

    @cython.locals(path=tuple)
    cdef _perform(self, tuple request)

    cdef _get(self, folder, bytes name)

    @cython.locals(records=list)
    cdef list _get_many(self, folder, tuple names)

cdef _plain(record)
