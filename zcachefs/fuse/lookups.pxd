# Types for compiling lookups.py, which lies on the path of every lookup.

cimport cython

from zcachefs.cache.attributes cimport Entry
from zcachefs.fuse.holder cimport Holder
from zcachefs.fuse.inodes cimport Inode, Inodes
from zcachefs.fuse.kernel cimport KernelCache

cpdef bint is_special(mode) except -1


cdef class Lookups:
    cdef object _namespace
    cdef Inodes _inodes
    cdef Holder _holder
    cdef KernelCache _kernel
    cdef readonly object misses

    cpdef bint needs_no_hold(self, folder, name, Entry entry) except -1

    @cython.locals(entry=Entry)
    cpdef reply(self, Inode inode, folder, name)
