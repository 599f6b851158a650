# Types for compiling modes.py, which lies on the path of every write.

cimport cython

from zcachefs.cache.attributes cimport Attributes, attributes_of, meta_of_mode
from zcachefs.cache.engine cimport Engine
from zcachefs.concurrency cimport blocking
from zcachefs.policies.records cimport Record

cdef unsigned _KIND, _REGULAR
cdef int _OPEN

cpdef int permissions_of(Attributes attributes) noexcept

@cython.locals(mode=int, common=int)
cdef int _widest_after(Attributes old, unsigned gid) noexcept


cdef class Writer:
    cdef readonly int umask, mode
    cdef readonly unsigned uid, gid
    cdef readonly bint is_foreign

    @cython.locals(mode=int)
    cpdef bytes meta(self, Attributes old, Engine engine)


cdef class Floors:
    cdef Engine _engine
    cdef object _root
    cdef unsigned _gid
    cdef int _of_root, _of_others

    cpdef bint allows(self, folder, int mode) noexcept
    cpdef bint has_only_open_keys(self, folder) noexcept

    @cython.locals(floor=int, allowed=int, attributes=Attributes)
    cpdef make_way_for(self, folder, Record record)
