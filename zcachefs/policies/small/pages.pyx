# cython: cdivision=True
"""Pages of records. Each leaves room for an extent's header, so any page can start an extent."""

from cpython.buffer cimport PyBUF_READ
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from zcachefs.policies.records cimport Body, Hasher, Record, parse_body, record_of

from crc32c import crc32c

cdef packed struct Head:
    uint32_t checksum
    uint16_t used_bytes
    uint64_t kind_and_serial
    uint32_t number
    uint32_t ordinal
    uint32_t note

cdef enum:
    PAGE = 4096
    LEAD = 48
    PAYLOAD = PAGE - LEAD - 26

PAYLOAD_BYTES = PAYLOAD
MAX_RECORD_BYTES = PAYLOAD // 2

cdef object checksum_of = crc32c


cdef uint32_t checksum(Head* head, uint32_t salt) except? 0:
    cdef Py_ssize_t size = sizeof(Head) - 4 + head.used_bytes
    return checksum_of(PyMemoryView_FromMemory(<char*>head + 4, size, PyBUF_READ), salt)


cdef class Page:
    cdef bytes data
    cdef const uint8_t* start
    cdef readonly Py_ssize_t used_bytes
    cdef readonly uint8_t kind
    cdef readonly uint64_t serial
    cdef readonly uint32_t number, ordinal, note

    @property
    def payload(self):
        return self.start[:self.used_bytes]

    def find(self, uint32_t space, bytes name not None):
        cdef const uint8_t* at = self.start
        cdef Py_ssize_t position = 0
        cdef Body body
        while (at := parse_body(at, self.start + self.used_bytes, &body)) != NULL:
            if body.space == space and body.name_bytes == len(name):
                if memcmp(body.name, <const char*>name, len(name)) == 0:
                    return record_of(&body), position
            position += 1
        return None

    def records(self, Hasher hasher not None, uint64_t low=0, uint64_t high=<uint64_t>-1):
        cdef const uint8_t* at = self.start
        cdef uint64_t key_hash
        cdef Record record
        cdef Body body
        found = []
        while (at := parse_body(at, self.start + self.used_bytes, &body)) != NULL:
            key_hash = hasher.hash(body.space, body.name[:body.name_bytes])
            if low <= key_hash <= high:
                record = record_of(&body)
                record.key_hash = key_hash
                found.append(record)
        return found


def decode_page(bytes data not None, Py_ssize_t offset, uint32_t salt):
    if not 0 <= offset <= len(data) - PAGE:
        return None
    cdef Head* head = <Head*>(<char*>data + offset + LEAD)
    if head.used_bytes > PAYLOAD or checksum(head, salt) != head.checksum:
        return None
    cdef Page page = Page.__new__(Page)
    page.data, page.start, page.used_bytes = data, <uint8_t*>(head + 1), head.used_bytes
    page.kind, page.serial = head.kind_and_serial >> 56, head.kind_and_serial << 8 >> 8
    page.number, page.ordinal, page.note = head.number, head.ordinal, head.note
    return page


def count_fitting(list records not None, Py_ssize_t start):
    cdef Py_ssize_t end = start, size = 0
    while end < len(records):
        size += (<Record?>records[end]).measure()
        if size > PAYLOAD:
            break
        end += 1
    return end - start


def encode_page(
    uint32_t salt,
    uint8_t kind,
    uint64_t serial,
    uint32_t number,
    uint32_t ordinal,
    uint32_t note,
    content,
):
    cdef bytearray page = bytearray(PAGE)
    cdef Head* head = <Head*>(<char*>page + LEAD)
    cdef uint8_t* start = <uint8_t*>(head + 1)
    cdef uint8_t* at = start
    cdef Record record
    if isinstance(content, bytes):
        if len(content) > PAYLOAD:
            raise OverflowError("the bytes do not fit a page")
        memcpy(at, <const char*><bytes>content, len(content))
        at += len(content)
    else:
        for record in content:
            if at - start + record.measure() > PAYLOAD:
                raise OverflowError("the records do not fit a page")
            at = record.write_body(at)
    head[0] = Head(0, at - start, <uint64_t>kind << 56 | serial, number, ordinal, note)
    head.checksum = checksum(head, salt)
    return page, PAYLOAD - head.used_bytes
