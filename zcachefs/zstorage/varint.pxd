# Little-endian integers for the kernels. Readers are given the end, and return NULL at it.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

cdef extern from "<endian.h>" nogil:
    uint64_t htole64(uint64_t)
    uint64_t le64toh(uint64_t)


cdef inline uint8_t* put_varint(uint8_t* at, uint64_t number) noexcept nogil:
    while number >= 0x80:
        at[0] = <uint8_t>(number | 0x80)
        at += 1
        number >>= 7
    at[0] = <uint8_t>number
    return at + 1


cdef inline Py_ssize_t varint_bytes(uint64_t number) noexcept nogil:
    cdef Py_ssize_t count = 1
    while number >= 0x80:
        number >>= 7
        count += 1
    return count


cdef inline const uint8_t* get_varint(
    const uint8_t* at, const uint8_t* end, uint64_t* number
) noexcept nogil:
    cdef int shift = 0
    number[0] = 0
    while at != NULL and at < end and shift < 64:
        number[0] |= <uint64_t>(at[0] & 0x7F) << shift
        at += 1
        if at[-1] < 0x80:
            return at
        shift += 7
    return NULL


cdef inline uint8_t* put_fixed(uint8_t* at, uint64_t number, int width) noexcept nogil:
    number = htole64(number)
    memcpy(at, &number, width)
    return at + width


cdef inline const uint8_t* get_fixed(
    const uint8_t* at, const uint8_t* end, uint64_t* number, int width
) noexcept nogil:
    number[0] = 0
    if at == NULL or end - at < width:
        return NULL
    memcpy(number, at, width)
    number[0] = le64toh(number[0])
    return at + width
