# cython: cdivision=True
"""set, get and gets, which are nearly all that a client sends: a whole batch at a time."""

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_Resize
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from zcachefs.cache.attributes cimport attributes_of
from zcachefs.cache.values cimport Record, Values

from zcachefs.cache.attributes import client_flags_of, meta_of_client_flags
from zcachefs.cache.keyspace import Item
from zcachefs.cache.values import is_whole
from zcachefs.memcached.items import signed, unsigned
from zcachefs.memcached.parser import MORE, MOST_KEY_BYTES

cdef enum:
    MOST_KEYS = 128
    FRAME_BYTES = 72  # The most that a value's reply has beside its key and its data, with an END.

cdef Py_ssize_t most_key_bytes = MOST_KEY_BYTES


cdef bint is_set(tuple command) except -1:
    cdef list words = command[0]
    return <bytes>words[0] == b"set" and command[1] is not None and command[2] is None


cdef bint is_lookup(tuple command) except -1:
    cdef list words = command[0]
    cdef bytes word = words[0]
    if len(words) < 2 or not (word == b"get" or word == b"gets"):
        return False
    for word in words:
        if len(word) > most_key_bytes:
            return False
    return True


cdef inline char* put(char* at, bytes data) noexcept:
    memcpy(at, <const char*>data, len(data))
    return at + len(data)


cdef char* put_number(char* at, uint64_t number) noexcept:
    """After a space."""
    cdef char digits[21]
    cdef int first = sizeof(digits)
    while number or first == sizeof(digits):
        first -= 1
        digits[first], number = 48 + number % 10, number // 10
    at[0] = 32
    memcpy(at + 1, digits + first, sizeof(digits) - first)
    return at + 1 + sizeof(digits) - first


cdef char* put_value(char* at, Record record, bint with_token) except NULL:
    cdef bytes value = record.value, meta = record.meta
    at = put_number(put(put(at, b"VALUE "), record.name), client_flags_of(meta) if meta else 0)
    at = put_number(at, len(value))
    if with_token:
        at = put_number(at, Item.of(record).token if meta else record.version)
    return put(put(put(at, b"\r\n"), value), b"\r\n")


cdef class Plain:
    cdef Values cache
    cdef object items
    cdef dict tally
    cdef public Py_ssize_t answered

    def __init__(self, items):
        self.cache, self.items, self.tally = items.cache, items, items.tally

    def answer(self, pending, bytearray out not None, Py_ssize_t most_bytes, send_chunked):
        if is_lookup(pending[0]):
            self.look_up(pending, out, most_bytes, send_chunked)
            return True
        if not is_set(pending[0]):
            return False
        self.cache.require_writable()
        with self.cache.mutex:
            if not self.cache.has_only_open_keys(self.cache.root):
                return False
            self.store(pending, out)
        return True

    cdef store(self, pending, bytearray out):
        cdef bytes flags = None, seconds = None, meta = None
        cdef uint64_t expires_ms = 0
        cdef tuple command
        cdef list words
        while pending and is_set(command := pending[0]):
            words = command[0]
            if <bytes>words[2] != flags:
                flags, meta = words[2], meta_of_client_flags(unsigned(words[2], 32))
            if <bytes>words[3] != seconds:
                seconds, expires_ms = words[3], self.items.expiry(signed(words[3]))
            self.cache.set(self.cache.root, words[1], command[1], expires_ms, meta)
            self.tally["cmd_set"] += 1
            if <bytes>words[-1] != b"noreply":
                out += b"STORED\r\n"
            pending.popleft()

    cdef look_up(self, pending, bytearray out, Py_ssize_t most_bytes, send_chunked):
        cdef list keys = self.next_keys(pending)
        cdef list records = self.cache.get_each(self.cache.root, keys, 0, most_bytes)
        cdef Py_ssize_t start = len(out), size = start + FRAME_BYTES, count = 0, hits = 0
        cdef Record record
        for record in records:
            if record is not None and len(record.meta) and not attributes_of(record.meta).is_open:
                record = records[count] = self.items.rights.readable(record)
            if record is not None and record.flags and not is_whole(record):
                break
            size += FRAME_BYTES + (0 if record is None else len(record.name) + len(record.value))
            count, hits = count + 1, hits + (record is not None)
        PyByteArray_Resize(out, size)
        cdef char* at = PyByteArray_AS_STRING(out) + start
        try:
            at = self.put_replies(at, pending, records[:count])
        finally:
            PyByteArray_Resize(out, at - PyByteArray_AS_STRING(out))
        self.items.count_gets(hits, count - hits)
        if count < len(records):
            is_hit = send_chunked(keys[count], records[count], pending[0][0][0] == b"gets")
            self.items.count_gets(is_hit, not is_hit)
            self.answered += 1

    cdef char* put_replies(self, char* at, pending, list records) except NULL:
        """To the keys that come next, with the end of each command that they complete."""
        cdef Py_ssize_t taken = 0, count
        cdef list words
        cdef Record record
        while True:
            words = pending[0][0]
            count = min(len(words) - 1 - self.answered, len(records) - taken)
            with_token = <bytes>words[0] == b"gets"
            for record in records[taken : taken + count]:
                if record is not None:
                    at = put_value(at, record, with_token)
            self.answered, taken = self.answered + count, taken + count
            if self.answered == len(words) - 1:
                self.answered = 0
                if pending.popleft()[2] is not MORE:
                    at = put(at, b"END\r\n")
            if taken == len(records):
                return at

    cdef list next_keys(self, pending):
        """Of the lookups at the front, with nothing between them that could change a value."""
        cdef list keys = []
        cdef Py_ssize_t first = 1 + self.answered
        for command in pending:
            if len(keys) == MOST_KEYS or (first == 1 and not is_lookup(command)):
                break
            keys += command[0][first : first + MOST_KEYS - len(keys)]
            first = 1
        return keys
