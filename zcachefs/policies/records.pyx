# cython: cdivision=True
"""The record, as every store keeps it, and the hash of its key. docs/format.md has the layout."""

cimport cython
from cpython.memoryview cimport PyMemoryView_GET_BUFFER
from libc.string cimport memcpy

from zcachefs.zstorage.varint cimport get_fixed, get_varint, put_fixed, put_varint, varint_bytes

from mmh3 import mmh3_x64_128_digest

from zcachefs.errors import DamageError

cdef extern from "<endian.h>":
    uint64_t le64toh(uint64_t)

CHUNKED = FLAG_CHUNKED
TOMBSTONE = FLAG_TOMBSTONE
CHUNK_SPACE = 0
STORE_SPACE = 0xFFFFFFFF
ORDERED = 1 << 31
ORDER_SHIFT = UNORDERED_BITS

cdef object murmur = mmh3_x64_128_digest

# A meta of one byte is half of a mode. Those that the usual umasks give take no room in a record:
# each has a combination of flags, and the top bit of the name's length.
cdef enum:
    COMMON_MODE_COUNT = 6
    LONG_NAME = 0x80
cdef uint8_t[COMMON_MODE_COUNT] common_metas = [
    0o644 >> 1, 0o600 >> 1, 0o664 >> 1, 0o640 >> 1, 0o660 >> 1, 0o666 >> 1
]
cdef uint8_t[3] flags_of_pairs = [FLAG_TOMBSTONE | FLAG_CHUNKED, FLAG_TOMBSTONE | FLAG_META, FLAGS_OF_MODES]


@cython.freelist(16)
@cython.no_gc
cdef class Record:
    def __init__(
        self,
        uint32_t space,
        uint64_t key_hash,
        bytes name not None,
        bytes value not None,
        uint64_t version=0,
        uint64_t expires_ms=0,
        bytes meta not None=b"",
        uint8_t flags=0,
    ):
        if len(name) > 255:
            raise ValueError("a record's name has at most 255 bytes")
        self.space = space
        self.key_hash = key_hash
        self.name = name
        self.value = value
        self.version = version
        self.expires_ms = expires_ms
        self.meta = meta
        self.flags = flags & ~(FLAG_EXPIRES | FLAG_META)

    @property
    def size_bytes(self):
        return self.measure()

    def encode(self):
        cdef bytearray body = bytearray(self.measure())
        self.write_body(body)
        return bytes(body)

    cdef int common_mode(self) noexcept:
        cdef int number
        if len(self.meta) == 1 and len(self.name) < LONG_NAME and not self.flags & FLAGS_OF_MODES:
            for number in range(COMMON_MODE_COUNT):
                if (<const uint8_t*>self.meta)[0] == common_metas[number]:
                    return number
        return -1

    cdef Py_ssize_t measure(self) noexcept:
        cdef Py_ssize_t size = 9 + varint_bytes(self.space) + varint_bytes(len(self.value))
        if self.expires_ms:
            size += varint_bytes(self.expires_ms)
        if len(self.meta) and self.common_mode() < 0:
            size += varint_bytes(len(self.meta)) + len(self.meta)
        return size + len(self.name) + len(self.value)

    cdef uint8_t* write_body(self, uint8_t* at) noexcept:
        return put_bytes(self.write_head(at, len(self.value)), self.value)

    cdef uint8_t* write_head(self, uint8_t* at, Py_ssize_t value_bytes) noexcept:
        cdef int number = self.common_mode()
        cdef bytes meta = self.meta if number < 0 else b""
        cdef Py_ssize_t meta_bytes = len(meta)
        at[0] = self.flags & ~(FLAG_EXPIRES | FLAG_META)
        at[0] |= (FLAG_EXPIRES if self.expires_ms else 0) | (FLAG_META if meta_bytes else 0)
        at[1] = len(self.name)
        if number >= 0:
            at[0] |= flags_of_pairs[number >> 1]
            at[1] |= LONG_NAME * (number & 1)
        at = put_varint(put_varint(put_fixed(at + 2, self.version, 7), self.space), value_bytes)
        if self.expires_ms:
            at = put_varint(at, self.expires_ms)
        if meta_bytes:
            at = put_varint(at, meta_bytes)
        return put_bytes(put_bytes(at, self.name), meta)


cdef class Part(Record):
    """To compiled code that takes it for a plain record, its value is empty."""

    def __init__(self, uint64_t chunk_id, memoryview view not None):
        if not view.c_contiguous:
            raise ValueError("a chunk is contiguous")
        Record.__init__(self, 0, chunk_id, chunk_id.to_bytes(8, "little"), b"")
        self.view = view = view[:]  # Our own, which nobody can release.
        self.start, self.size = <const uint8_t*>PyMemoryView_GET_BUFFER(view).buf, view.nbytes

    @property
    def value(self):
        return (<const char*>self.start)[:self.size]

    cdef Py_ssize_t measure(self) noexcept:
        return Record.measure(self) - varint_bytes(0) + varint_bytes(self.size) + self.size

    cdef uint8_t* write_body(self, uint8_t* at) noexcept:
        at = self.write_head(at, self.size)
        memcpy(at, self.start, self.size)
        return at + self.size


cpdef Record new_record(
    uint32_t space, uint64_t key_hash, bytes name, bytes value, uint64_t expires_ms, bytes meta, uint8_t flags
):
    if len(name) > 255 or value is None or meta is None:
        raise ValueError("a record has a name of at most 255 bytes, a value and a meta")
    cdef Record record = Record.__new__(Record)
    record.space, record.key_hash, record.name, record.value = space, key_hash, name, value
    record.expires_ms, record.meta, record.flags = expires_ms, meta, flags
    return record


cdef inline uint8_t* put_bytes(uint8_t* at, bytes data) noexcept:
    memcpy(at, <const char*>data, len(data))
    return at + len(data)


cdef const uint8_t* parse_body(const uint8_t* at, const uint8_t* end, Body* body) noexcept nogil:
    cdef uint64_t space, value_bytes, meta_bytes = 0
    cdef int pair
    if end - at < 2:
        return NULL
    body.flags = at[0]
    body.name_bytes = at[1]
    body.expires_ms, body.common_mode = 0, -1
    if body.flags & FLAG_TOMBSTONE and not is_tombstone(body.flags):
        pair = 0 if not body.flags & FLAG_META else 2 if body.flags & FLAG_CHUNKED else 1
        body.common_mode = 2 * pair + (at[1] >= LONG_NAME)
        body.flags &= ~FLAGS_OF_MODES
        body.name_bytes &= LONG_NAME - 1
    at = get_fixed(at + 2, end, &body.version, 7)
    at = get_varint(get_varint(at, end, &space), end, &value_bytes)
    if body.flags & FLAG_EXPIRES:
        at = get_varint(at, end, &body.expires_ms)
    if body.flags & FLAG_META:
        at = get_varint(at, end, &meta_bytes)
    if at == NULL or (space | value_bytes | meta_bytes) >> 32:
        return NULL
    if body.name_bytes + meta_bytes + value_bytes > <uint64_t>(end - at):
        return NULL
    body.space = space
    body.name = at
    body.meta_bytes = meta_bytes
    body.value_bytes = value_bytes
    return at + body.name_bytes + meta_bytes + value_bytes


cdef Record record_of(const Body* body):
    cdef Record record = Record.__new__(Record)
    cdef const uint8_t* meta = body.name + body.name_bytes
    record.space = body.space
    record.version = body.version
    record.expires_ms = body.expires_ms
    record.flags = body.flags & ~(FLAG_EXPIRES | FLAG_META)
    record.name = body.name[:body.name_bytes]
    record.meta = meta[:body.meta_bytes] if body.common_mode < 0 else (&common_metas[body.common_mode])[:1]
    record.value = (meta + body.meta_bytes)[:body.value_bytes]
    return record


def decode(bytes data not None, Py_ssize_t offset=0):
    cdef const uint8_t* start = data
    cdef const uint8_t* end = NULL
    cdef Body body
    if 0 <= offset <= len(data):
        end = parse_body(start + offset, start + len(data), &body)
    if end == NULL:
        raise DamageError("a record does not decode")
    return record_of(&body), end - start


cdef class Hasher:
    def __init__(self, uint64_t seed):
        self.seed = <uint32_t>seed

    cpdef uint64_t hash(self, uint32_t space, bytes name) except? 0:
        if space == 0:  # A chunk's name is its id, which is unique as it is.
            return int.from_bytes(name[:8], "little")
        cdef bytes digest = murmur(name, <uint32_t>(self.seed + space * 0x9E3779B1U))
        cdef const uint8_t* start = digest
        cdef uint64_t key_hash = 0
        get_fixed(start, start + len(digest), &key_hash, 8)
        cdef uint64_t number = 0
        if is_ordered(space):
            memcpy(&number, <const char*>name, min(len(name), 8))
            return le64toh(number) << UNORDERED_BITS | key_hash >> 64 - UNORDERED_BITS
        return key_hash
