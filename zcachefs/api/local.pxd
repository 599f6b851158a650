# Types for compiling local.py, which lies on the path of every request.

cimport cython

from zcachefs.api.backend cimport Backend
from zcachefs.cache.modes cimport Writer
from zcachefs.cache.values cimport Values
from zcachefs.concurrency cimport blocking
from zcachefs.policies.records cimport Record
from zcachefs.syscalls.umask cimport current_umask

cdef int _NO_PYTHON


cdef class Local(Backend):
    cdef readonly Values namespace
    cdef object _opening, _threads, _path, _folder, _hold, _keys, _default_ttl_ms
    cdef Writer _writer

    @cython.locals(umask=int)
    cdef Writer _current_writer(self)

    @cython.locals(record=Record, before=int)
    cpdef get(self, bytes name)

    @cython.locals(before=int, writer=Writer)
    cpdef set(self, bytes name, value, ttl_ms)
    cpdef delete(self, bytes name)
