# cython: cdivision=True
"""Records in a region: each a checksum and a body, back to back after the extent's header."""

from cpython.buffer cimport PyBUF_READ
from cpython.bytearray cimport PyByteArray_FromStringAndSize
from cpython.memoryview cimport PyMemoryView_FromMemory, PyMemoryView_GET_BUFFER
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from zcachefs.policies.records cimport Body, Hasher, Record, parse_body, record_of
from zcachefs.policies.region.short_crc cimport has_short_crc32c, short_crc32c
from zcachefs.zstorage.varint cimport get_fixed, put_fixed

from crc32c import crc32c

from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.direct_io import aligned
from zcachefs.zstorage.extents import HEADER_BYTES

CHECKSUM_BYTES = 4

cdef object checksum_of = crc32c  # It lets go of the GIL from 32 KiB on.

cdef enum:
    SHORT_BYTES = 4608
    BYTES_A_PAUSE = 16384


cdef uint32_t checksum(
    const uint8_t* start, const uint8_t* end, uint32_t salt, uint64_t region, uint64_t offset
) except? 0:
    """Seeded by the record's place, so that no other record that ever lay there verifies."""
    cdef uint32_t seed = salt ^ <uint32_t>((region << 28 | offset) * 0x9E3779B97F4A7C15ULL >> 32)
    if end - start < SHORT_BYTES and has_short_crc32c():
        return short_crc32c(start, end, seed)
    return checksum_of(PyMemoryView_FromMemory(<char*>start, end - start, PyBUF_READ), seed)


cdef bint is_sound(
    const uint8_t* at, const uint8_t* end, uint32_t salt, uint64_t region, uint64_t offset, Body* body
) except -1:
    cdef uint64_t expected
    at = get_fixed(at, end, &expected, 4)
    if at == NULL or parse_body(at, end, body) != end:
        return False
    return checksum(at, end, salt, region, offset) == expected


cdef Record verified(
    const uint8_t* at, const uint8_t* end, uint32_t salt, uint64_t region, uint64_t offset
):
    cdef Body body
    return record_of(&body) if is_sound(at, end, salt, region, offset, &body) else None


cdef class WriteBuffer:
    def __init__(
        self, uint32_t salt, uint64_t region, Py_ssize_t base, Py_ssize_t size, Py_ssize_t region_bytes
    ):
        # zStorage zeroes the padding.
        self.data = aligned(PyByteArray_FromStringAndSize(NULL, size + PAGE_BYTES))
        self.start, self.size = <uint8_t*>PyMemoryView_GET_BUFFER(self.data).buf, size
        self.salt = salt
        self.region = region
        self.base = base
        self.region_bytes = region_bytes
        self.used_bytes = HEADER_BYTES

    cpdef bint fits(self, Record record) except -1:
        return self.used_bytes + 4 + record.measure() <= self.size

    cpdef (Py_ssize_t, Py_ssize_t) append(self, Record record) except *:
        cdef Py_ssize_t size = 4 + record.measure(), offset = self.base + self.used_bytes
        if self.used_bytes + size > self.size:
            raise OverflowError("the record does not fit the buffer")
        cdef uint8_t* at = self.start + self.used_bytes
        cdef uint8_t* end = record.write_body(at + 4)
        put_fixed(at, checksum(at + 4, end, self.salt, self.region, offset), 4)
        self.used_bytes += size
        return offset, size

    cpdef Record record_at(self, Py_ssize_t offset):
        cdef const uint8_t* start = self.start
        cdef Body body
        if not 0 <= offset - self.base < self.used_bytes - 4:
            return None
        if parse_body(start + offset - self.base + 4, start + self.used_bytes, &body) == NULL:
            return None
        return record_of(&body)


cpdef Record decode_record(bytes data, uint32_t salt, uint64_t region, uint64_t offset):
    cdef const uint8_t* start = data
    return verified(start, start + len(data), salt, region, offset)


def chunk_in(memoryview view not None, uint32_t salt, uint64_t region, uint64_t offset, uint64_t chunk_id):
    cdef const uint8_t* start = <const uint8_t*>PyMemoryView_GET_BUFFER(view).buf
    cdef Py_ssize_t size = PyMemoryView_GET_BUFFER(view).len
    cdef Body body
    if not is_sound(start, start + size, salt, region, offset, &body):
        return None
    is_lent = body.space != 0
    return None if is_lent and body.version != chunk_id else view[size - body.value_bytes :]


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
