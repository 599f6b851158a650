# Types for compiling kernel.py, which lies on the path of every lookup.

cimport cython

from zcachefs.cache.attributes cimport Attributes, Entry
from zcachefs.fuse.inodes cimport Inode, Inodes


cdef class KernelCache:
    cdef object _namespace, _name_only, _lock, _chunk_bytes
    cdef Inodes _inodes
    cdef set _trusted, _trusted_before
    cdef dict _absent
    cdef double _rotate_at, _sweep_at
    cdef Py_ssize_t _trim_credit
    cdef bint _running
    cdef readonly object withdrawals, catch_up

    @cython.locals(timeout=double, now=double)
    cpdef of_file(self, Inode inode, Entry entry, bint trusts=*)
    cpdef of_name(self, Entry entry)
    cpdef prefill(self, Inode inode)
    cpdef trim(self)
    cdef _reply(self, number, Attributes attributes, size_bytes)
