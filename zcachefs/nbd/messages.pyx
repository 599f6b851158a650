"""Requests and the heads of their replies, as they are on the wire."""

cimport cython
from cpython.bytearray cimport PyByteArray_AS_STRING
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

cdef extern from "<endian.h>":
    uint64_t htobe64(uint64_t)
    uint64_t be64toh(uint64_t)

cdef enum:
    REQUEST_SIZE = 28
    REQUEST_MAGIC = 0x25609513
    SIMPLE_MAGIC = 0x67446698
    CHUNK_MAGIC = 0x668E33EF
    READ = 0
    DONT_FRAGMENT = 4
    DONE = 1
    CHUNK_NONE = 0
    CHUNK_DATA = 1
    CHUNK_ERROR = 0x8001


cdef inline uint64_t get(const uint8_t* at, int width) noexcept:
    cdef uint64_t number = 0
    memcpy(&number, at, width)
    return be64toh(number) >> 64 - 8 * width


cdef inline uint8_t* put(uint8_t* at, uint64_t number, int width) noexcept:
    number = htobe64(number << 64 - 8 * width)
    memcpy(at, &number, width)
    return at + width


@cython.final
@cython.freelist(32)
cdef class Request:
    cpdef bint lies_within(self, uint64_t size_bytes) noexcept:
        return self.offset <= size_bytes and self.length <= size_bytes - self.offset


cpdef Request take_request(bytearray received):
    if len(received) < REQUEST_SIZE:
        return None
    cdef const uint8_t* at = <uint8_t*>PyByteArray_AS_STRING(received)
    cdef Request request = Request.__new__(Request)
    request.is_sound = get(at, 4) == REQUEST_MAGIC
    request.flags, request.kind, request.cookie = get(at + 4, 2), get(at + 6, 2), get(at + 8, 8)
    request.offset, request.length = get(at + 16, 8), get(at + 24, 4)
    request.is_plain_read = (
        request.is_sound and request.kind == READ and not request.flags & ~DONT_FRAGMENT
    )
    del received[:<int>REQUEST_SIZE]
    return request


cpdef bytes reply_head(Request request, uint32_t error, bint structured):
    cdef uint8_t head[28]
    cdef uint8_t* at
    if not structured or request.kind != READ:
        at = put(put(put(head, SIMPLE_MAGIC, 4), error, 4), request.cookie, 8)
        return head[:at - head]
    at = put(put(head, CHUNK_MAGIC, 4), DONE, 2)
    at = put(at, CHUNK_ERROR if error else CHUNK_DATA if request.length else CHUNK_NONE, 2)
    at = put(at, request.cookie, 8)
    if error:
        at = put(put(put(at, 6, 4), error, 4), 0, 2)  # With no message.
    elif request.length:
        at = put(put(at, 8 + request.length, 4), request.offset, 8)
    else:
        at = put(at, 0, 4)
    return head[:at - head]
