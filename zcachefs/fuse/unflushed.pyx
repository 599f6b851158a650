"""Has the kernel close a file without a flush, which saves a reader a round trip.

That is a flag in the answer to an open, and pyfuse3 cannot set it. Its `FileInfo` fills that answer
in by its one compiled method, so we put another in that place, which also sets the flag.
This is built only with libfuse 3.11 or later.
"""

from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport uint64_t

from pyfuse3 import FileInfo

cdef extern from *:
    """
    #define FUSE_USE_VERSION 35
    #include <fuse3/fuse_lowlevel.h>
    """
    struct fuse_file_info:
        unsigned noflush

ctypedef object (*Fill)(object info, fuse_file_info* answer)

cdef struct Layout:
    PyObject head
    Fill* methods
    uint64_t fh
    int direct_io, keep_cache, nonseekable


cdef Fill* their_methods() except? NULL:
    """NULL if `FileInfo` is not laid out as expected."""
    capsule = vars(FileInfo).get("__pyx_vtable__")
    if capsule is None or FileInfo.__basicsize__ != sizeof(Layout):
        return NULL
    info = FileInfo(7, True, False, True)
    cdef Layout* found = <Layout*><void*>info
    if (found.fh, found.direct_io, found.keep_cache, found.nonseekable) != (7, 1, 0, 1):
        return NULL
    return found.methods if found.methods == PyCapsule_GetPointer(capsule, NULL) else NULL


cdef object fill(object info, fuse_file_info* answer):
    answer.noflush = 1
    return theirs[0](info, answer)


cdef Fill* theirs = their_methods()
cdef Fill ours = fill
if theirs == NULL:
    raise ImportError("pyfuse3's FileInfo is not as expected")


def unflushed(uint64_t handle):
    info = FileInfo(handle)
    (<Layout*><void*>info).methods = &ours
    return info
