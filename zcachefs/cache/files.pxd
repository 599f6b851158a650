# Types for compiling files.py, which lies on the path of every open.

cimport cython

from zcachefs.cache.attributes cimport Attributes, Entry
from zcachefs.cache.contents cimport Contents
from zcachefs.cache.engine cimport Engine
from zcachefs.cache.keys cimport Keys
from zcachefs.policies.records cimport Record


cdef class OpenFile:
    cdef object _table, _chunks, _departures_at_open, _xattr_ids
    cdef Engine _engine
    cdef Keys _keys
    cdef Contents _contents
    cdef bint _rewritten
    cdef readonly Attributes attributes
    cdef readonly object folder, name, expires_ms, version, failure
    cdef readonly bint refused
    cdef public Py_ssize_t holders

    cpdef commit(self)
    cpdef keep(self)
    cpdef lose_home(self)
    cdef _expiry(self, Attributes attributes, expires_ms)

    @cython.locals(head=Record)
    cdef Record _head(self)
    cdef bint _is_stored(self, folder) except -1

    @cython.locals(head=Record)
    cdef _finish(self)
