# Types for compiling open_files.py, which lies on the path of every lookup and open.

cimport cython
from libc.stdint cimport uint64_t

from zcachefs.cache.contents cimport Budget
from zcachefs.cache.engine cimport Engine
from zcachefs.cache.files cimport OpenFile
from zcachefs.cache.keys cimport Keys
from zcachefs.policies.records cimport Record


cdef class OpenFiles:
    cdef readonly Engine engine
    cdef readonly Keys keys
    cdef readonly dict by_home
    cdef readonly Budget budget
    cdef readonly object inodes

    @cython.locals(file=OpenFile)
    cpdef OpenFile at(self, space, name)

    @cython.locals(changes=uint64_t)
    cpdef stat(self, space, name)

    @cython.locals(changes=uint64_t)
    cpdef OpenFile open(self, folder, name, bint use=*)

    @cython.locals(file=OpenFile)
    cpdef detach(self, space, name)

    @cython.locals(head=Record)
    cdef _find(self, space, name, bint use)
    cdef OpenFile _load(self, folder, Record head)
