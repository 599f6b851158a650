# cython: cdivision=True
"""Records in a region: each a checksum and a body, back to back after the extent's header."""

from cpython.buffer cimport PyBUF_READ
from cpython.bytearray cimport PyByteArray_FromStringAndSize
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from zcachefs.policies.records cimport Body, Hasher, Record, parse_body, record_of
from zcachefs.zstorage.varint cimport get_fixed, put_fixed

from crc32c import crc32c

from zcachefs.zstorage.extents import HEADER_BYTES

CHECKSUM_BYTES = 4

cdef object checksum_of = crc32c

cdef enum:
    CHEAPER_TO_COPY_BYTES = 2048  # Than to make a memoryview of.
    BYTES_A_PAUSE = 16384


cdef uint32_t checksum(
    const uint8_t* start, const uint8_t* end, uint32_t salt, uint64_t region, uint64_t offset
) except? 0:
    """Seeded by the record's place, so that no other record that ever lay there verifies."""
    cdef uint32_t seed = salt ^ <uint32_t>((region << 28 | offset) * 0x9E3779B97F4A7C15ULL >> 32)
    if end - start < CHEAPER_TO_COPY_BYTES:
        return checksum_of(start[:end - start], seed)
    return checksum_of(PyMemoryView_FromMemory(<char*>start, end - start, PyBUF_READ), seed)


cdef Record verified(
    const uint8_t* at, const uint8_t* end, uint32_t salt, uint64_t region, uint64_t offset
):
    cdef uint64_t expected
    cdef Body body
    at = get_fixed(at, end, &expected, 4)
    if at == NULL or parse_body(at, end, &body) != end:
        return None
    return record_of(&body) if checksum(at, end, salt, region, offset) == expected else None


cdef class WriteBuffer:
    def __init__(
        self, uint32_t salt, uint64_t region, Py_ssize_t base, Py_ssize_t size, Py_ssize_t region_bytes
    ):
        self.data = PyByteArray_FromStringAndSize(NULL, size)  # zStorage zeroes the padding.
        self.salt = salt
        self.region = region
        self.base = base
        self.region_bytes = region_bytes
        self.used_bytes = HEADER_BYTES

    cpdef bint fits(self, Record record) except -1:
        return self.used_bytes + 4 + record.measure() <= len(self.data)

    cpdef (Py_ssize_t, Py_ssize_t) append(self, Record record) except *:
        cdef Py_ssize_t size = 4 + record.measure(), offset = self.base + self.used_bytes
        if self.used_bytes + size > len(self.data):
            raise OverflowError("the record does not fit the buffer")
        cdef uint8_t* at = <uint8_t*><char*>self.data + self.used_bytes
        cdef uint8_t* end = record.write_body(at + 4)
        put_fixed(at, checksum(at + 4, end, self.salt, self.region, offset), 4)
        self.used_bytes += size
        return offset, size

    cpdef Record record_at(self, Py_ssize_t offset):
        cdef const uint8_t* start = <uint8_t*><char*>self.data
        cdef Body body
        if not 0 <= offset - self.base < self.used_bytes - 4:
            return None
        if parse_body(start + offset - self.base + 4, start + self.used_bytes, &body) == NULL:
            return None
        return record_of(&body)


cpdef Record decode_record(bytes data, uint32_t salt, uint64_t region, uint64_t offset):
    cdef const uint8_t* start = data
    return verified(start, start + len(data), salt, region, offset)


def decode_extent(
    bytes data not None,
    Py_ssize_t used_bytes,
    uint32_t salt,
    uint64_t region,
    uint64_t base,
    Hasher hasher not None,
    is_wanted=None,
    pause=None,
):
    cdef const uint8_t* start = data
    cdef const uint8_t* end = start + max(min(used_bytes, len(data)), 0)
    cdef const uint8_t* following
    cdef Py_ssize_t at = HEADER_BYTES, paused_at = 0
    cdef Record record
    cdef Body body
    while at + 4 < end - start:
        if pause is not None and at - paused_at > BYTES_A_PAUSE:
            paused_at = at
            pause()
        following = parse_body(start + at + 4, end, &body)
        if following and is_wanted is not None:
            key_hash = hasher.hash(body.space, body.name[:body.name_bytes])
            if not is_wanted(body.space, key_hash, body.version):
                at = following - start
                continue
        record = verified(start + at, following, salt, region, base + at) if following else None
        if record is None:
            at += 1  # Checksums depend on the place, so the next sound record is safe to seek.
            continue
        record.key_hash = hasher.hash(record.space, record.name)
        yield record, base + at, following - start - at
        at = following - start
