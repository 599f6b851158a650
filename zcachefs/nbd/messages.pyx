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
    SHORT_BYTES = 131072
    READ = 0
    WRITE = 1
    DONT_FRAGMENT = 4
    DONE = 1
    CHUNK_NONE = 0
    CHUNK_DATA = 1
    CHUNK_STATUS = 5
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
    request.moves_data = request.kind == READ or request.kind == WRITE
    cdef bint is_short = request.is_sound and 0 < request.length <= SHORT_BYTES
    request.is_short_read = is_short and request.kind == READ and not request.flags & ~DONT_FRAGMENT
    request.is_short_write = is_short and request.kind == WRITE and not request.flags
    if request.is_short_write and len(received) < REQUEST_SIZE + request.length:
        return None
    del received[:<int>REQUEST_SIZE]
    return request


cpdef bytes reply_head(Request request, uint32_t error, bint structured):
    cdef uint8_t head[28]
    cdef uint8_t* at
    if not structured or request.kind != READ:
        at = put(put(put(head, SIMPLE_MAGIC, 4), error, 4), request.cookie, 8)
        return head[:at - head]
    if error:
        at = put(put(put_chunk(head, request, DONE, CHUNK_ERROR, 6), error, 4), 0, 2)  # No message.
    elif request.length:
        return piece_head(request, request.offset, request.length)
    else:
        at = put_chunk(head, request, DONE, CHUNK_NONE, 0)
    return head[:at - head]


cpdef bytes piece_head(Request request, uint64_t offset, uint32_t length):
    cdef uint8_t head[28]
    cdef int flags = DONE if offset + length == request.offset + request.length else 0
    put(put_chunk(head, request, flags, CHUNK_DATA, 8 + length), offset, 8)
    return head[:sizeof(head)]


def status_reply(Request request not None, uint32_t context, list extents not None):
    cdef bytearray reply = bytearray(24 + 8 * len(extents))
    cdef uint8_t* at = <uint8_t*>PyByteArray_AS_STRING(reply)
    at = put(put_chunk(at, request, DONE, CHUNK_STATUS, 4 + 8 * len(extents)), context, 4)
    for length, state in extents:
        at = put(put(at, length, 4), state, 4)
    return bytes(reply)


cdef inline uint8_t* put_chunk(uint8_t* at, Request request, int flags, int kind, uint32_t length) noexcept:
    at = put(put(put(at, CHUNK_MAGIC, 4), flags, 2), kind, 2)
    return put(put(at, request.cookie, 8), length, 4)
