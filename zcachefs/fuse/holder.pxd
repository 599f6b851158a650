# Types for compiling holder.py, which lies on the path of every open.

from zcachefs.cache.files cimport OpenFile
from zcachefs.fuse.inodes cimport Inode, Inodes


cdef class Holder:
    cdef object _namespace, _leased_bytes, _has_leases
    cdef Inodes _inodes
    cdef dict _leases
    cdef set _for_good

    cpdef adopt(self, Inode inode, OpenFile file)
    cpdef bint is_leased(self, Inode inode) except -1
    cdef tuple _place(self, Inode inode)
