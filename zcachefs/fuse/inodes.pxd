# Types for compiling inodes.py, which lies on the path of every request.

cimport cython

from zcachefs.cache.attributes cimport Entry
from zcachefs.cache.files cimport OpenFile


cdef class Inode:
    cdef readonly object number
    cdef public object folder, name, other_names, witnesses
    cdef public Entry last_entry
    cdef public Py_ssize_t lookups, holds
    cdef public double trusted_until
    cdef public OpenFile file
    cdef public bint is_prefilled

    cpdef bint has_name(self, folder, name) except -1


cpdef number_of(Entry entry)


cdef class Inodes:
    cdef dict _by_number, _by_name, _unsettled
    cdef readonly list asked
    cdef readonly object get

    @cython.locals(known=Inode)
    cpdef bint is_elsewhere(self, folder, name, Entry entry) except -1

    @cython.locals(inode=Inode)
    cpdef Inode enter(self, folder, name, Entry entry, bint is_named=*)
    cpdef bint is_unsettled(self, folder, name) except -1
    cdef _name(self, Inode inode, folder, name, bint is_first)
