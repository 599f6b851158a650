"""Outlines of records, packed for the catalog's table. They last no longer than the process."""

from cpython.bytearray cimport PyByteArray_Resize
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from zcachefs.policies.records cimport Record, new_record

# The name and the meta follow it.
cdef packed struct Head:
    uint64_t key_hash
    uint64_t stamp
    uint64_t version
    uint64_t expires_ms
    uint32_t value_bytes
    uint32_t meta_bytes
    uint8_t name_bytes


def pack(found, int shift):
    cdef dict blobs = {}
    cdef Py_ssize_t count = 0
    cdef Record record
    for record, stamp in found:
        place = record.space, record.key_hash >> shift
        if (blob := blobs.get(place)) is None:
            blob = blobs[place] = bytearray()
        append(blob, record, stamp)
        count += 1
    return blobs, count


cdef append(bytearray blob, Record record, uint64_t stamp):
    cdef Py_ssize_t end = len(blob), name_bytes = len(record.name), meta_bytes = len(record.meta)
    PyByteArray_Resize(blob, end + sizeof(Head) + name_bytes + meta_bytes)
    cdef Head* head = <Head*>(<char*>blob + end)
    head[0] = Head(
        record.key_hash, stamp, record.version, record.expires_ms, len(record.value), meta_bytes, name_bytes
    )
    memcpy(head + 1, <const char*>record.name, name_bytes)
    memcpy(<char*>(head + 1) + name_bytes, <const char*>record.meta, meta_bytes)


def unpack(bytes blob not None, uint32_t space, uint64_t lost_up_to, dict rows not None):
    cdef const char* at = blob
    cdef const char* end = at + len(blob)
    cdef const char* meta
    cdef const Head* head
    cdef Record record
    while at < end:
        head = <const Head*>at
        meta = at + sizeof(Head) + head.name_bytes
        key_hash, name = head.key_hash, (at + sizeof(Head))[:head.name_bytes]
        if head.stamp > lost_up_to and key_hash not in rows:
            record = new_record(
                space, head.key_hash, name, bytes(head.value_bytes), head.expires_ms, meta[:head.meta_bytes], 0
            )
            record.version = head.version
            rows[key_hash] = record
        else:
            rows[key_hash] = name
        at = meta + head.meta_bytes
