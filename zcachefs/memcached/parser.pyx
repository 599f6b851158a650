# cython: cdivision=True
"""Cuts a connection's bytes into commands, a whole batch in one call."""

from libc.stdint cimport int64_t
from libc.string cimport memchr

MOST_LINE_BYTES = 65536
MOST_KEY_BYTES = 250

TOO_LARGE = b"SERVER_ERROR object too large for cache\r\n"
BAD_CHUNK = b"CLIENT_ERROR bad data chunk\r\n"
BAD_FORMAT = b"CLIENT_ERROR bad command line format\r\n"
LINE_TOO_LONG = b"CLIENT_ERROR line too long\r\n"

# The commands that data follows: which word is its length, and the least and most words.
cdef dict _WITH_DATA = {
    **dict.fromkeys((b"set", b"add", b"replace", b"append", b"prepend"), (4, 5, 6)),
    b"cas": (4, 6, 7),
    b"ms": (2, 3, 1 << 16),
}


cdef list split(const char* at, const char* end):
    cdef list words = []
    cdef const char* space
    while at < end:
        space = <const char*>memchr(at, 32, end - at)
        space = space if space else end
        if space > at:
            words.append(at[:space - at])
        at = space + 1
    return words or [b""]


cdef int64_t length_in(bytes word) noexcept:
    """-1 if it is none."""
    cdef int64_t length = 0
    cdef unsigned char digit
    for digit in word:
        length = 10 * length + digit - 48
        if not 48 <= digit <= 57 or length >= 0x7FFFFFFE:
            return -1
    return length


cdef class Parser:
    cdef bytearray rest
    cdef int64_t most_value_bytes, needed, to_skip

    def __init__(self, int64_t most_value_bytes):
        self.rest = bytearray()
        self.most_value_bytes = most_value_bytes

    def feed(self, data):
        cdef list commands = [], words
        self.rest += data
        if len(self.rest) < self.needed:
            return commands
        cdef const char* start = self.rest
        cdef const char* end = start + len(self.rest)
        cdef const char* at = start
        cdef const char* line_end
        cdef const char* body
        cdef int64_t length, where, least, most
        self.needed = 0
        while True:
            length = min(self.to_skip, end - at)
            at, self.to_skip = at + length, self.to_skip - length
            line_end = <const char*>memchr(at, 10, end - at)
            if (line_end if line_end else end) - at > MOST_LINE_BYTES:
                commands.append(([b""], None, LINE_TOO_LONG))
                at, self.to_skip = end, 1LL << 62
                break
            if line_end == NULL:
                break
            body = line_end + 1
            words = split(at, line_end - (line_end > at and line_end[-1] == 13))
            where, least, most = <tuple>_WITH_DATA.get(words[0], (0, 1, 0))
            if not least <= len(words) <= most:
                commands.append((words, None, None))
            elif (length := length_in(words[where])) < 0 or len(words[1]) > MOST_KEY_BYTES:
                commands.append((words, None, BAD_FORMAT))
            elif length > self.most_value_bytes:
                commands.append((words, None, TOO_LARGE))
                self.to_skip = length + 2
            elif end - body < length + 2:
                self.needed = body + length + 2 - at
                break
            else:
                sound = body[length] == 13 and body[length + 1] == 10
                commands.append((words, body[:length], None if sound else BAD_CHUNK))
                body += length + 2
            at = body
        del self.rest[:at - start]
        return commands
