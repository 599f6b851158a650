"""A large value in the making, whose parts come in any order and are each copied once."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memcpy, memset


cdef class Assembly:
    cdef readonly bytes value
    cdef Py_ssize_t part_bytes

    def __init__(self, Py_ssize_t size_bytes, Py_ssize_t part_bytes):
        self.value, self.part_bytes = PyBytes_FromStringAndSize(NULL, size_bytes), part_bytes

    def put(self, size_t index, part):
        cdef Py_ssize_t start = index * self.part_bytes
        cdef Py_ssize_t size = min(len(self.value) - start, self.part_bytes)
        cdef char* place = PyBytes_AS_STRING(self.value) + start
        cdef Py_buffer source
        if size > 0:
            PyObject_GetBuffer(part, &source, PyBUF_SIMPLE)
            with nogil:
                memcpy(place, source.buf, min(source.len, size))
                memset(place + min(source.len, size), 0, max(size - source.len, 0))
            PyBuffer_Release(&source)
