# cython: cdivision=True
"""Cuts a connection's bytes into commands, a whole batch in one call."""

from libc.stdint cimport int64_t
from libc.string cimport memchr

cdef extern from "<string.h>":
    void* memrchr(const void*, int, size_t)

cdef enum:
    MOST_LINE_BYTES = 4096
    PIECE_BYTES = 1024  # A retrieval that is longer comes in pieces, and may have any length.
    MOST_WORDS = 256  # Of a batch, since they take many times the memory of their bytes.
    WORDS_A_COMMAND = 3

MOST_KEY_BYTES = 250
RETRIEVALS = {b"get": 1, b"gets": 1, b"gat": 2, b"gats": 2}

MORE, LAST, HTTP = b"more", b"last", b"http"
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


cdef list words_in(const char* at, const char* end):
    cdef list words = []
    cdef const char* space
    while at < end:
        space = <const char*>memchr(at, 32, end - at)
        space = space if space else end
        if space > at:
            words.append(at[:space - at])
        at = space + 1
    return words


cdef list split(const char* at, const char* end):
    return words_in(at, end) or [b""]


cdef int64_t length_in(bytes word) noexcept:
    """-1 if it is none."""
    cdef int64_t length = 0
    cdef unsigned char digit
    for digit in word:
        length = 10 * length + digit - 48
        if not 48 <= digit <= 57 or length >= 0x7FFFFFFE:
            return -1
    return length


cdef bint is_http(list words) except -1:
    """A request line. Keys may look like that too, though hardly a path and then a version."""
    if len(words) < 3 or not (<bytes>words[-1]).startswith(b"HTTP/"):
        return False
    return words[0] not in RETRIEVALS or words[1].startswith(b"/")


cdef class Parser:
    cdef bytearray rest
    cdef list opening  # Of the long retrieval that is under way: the words before its keys.
    cdef int64_t most_value_bytes, to_skip
    cdef readonly int64_t awaited_bytes

    def __init__(self, int64_t most_value_bytes):
        self.rest = bytearray()
        self.most_value_bytes = most_value_bytes

    @property
    def held_bytes(self):
        return len(self.rest)

    @property
    def is_mid_line(self):
        return self.opening is not None and b"\n" not in self.rest

    def feed(self, data):
        self.rest += data

    def take(self):
        cdef list commands = []
        if len(self.rest) < self.awaited_bytes:
            return commands
        cdef const char* start = self.rest
        cdef const char* end = start + len(self.rest)
        cdef const char* at = start
        cdef const char* after
        cdef int64_t skipped, words = 0
        self.awaited_bytes = 0
        while words < MOST_WORDS:
            skipped = min(self.to_skip, end - at)
            at, self.to_skip = at + skipped, self.to_skip - skipped
            if self.opening is None:
                after = self.take_line(commands, at, end)
            else:
                after = self.take_piece(commands, at, end)
            if after == at:
                break
            at, words = after, words + WORDS_A_COMMAND + len(<list>commands[-1][0])
        del self.rest[:at - start]
        return commands

    # Each of these adds one command and returns its end, or else returns `at`.

    cdef const char* take_line(self, list commands, const char* at, const char* end) except NULL:
        cdef const char* line_end = <const char*>memchr(at, 10, end - at)
        cdef int64_t length = (line_end if line_end else end) - at, where, least, most
        cdef list words
        if length > PIECE_BYTES:
            words = split(at, at + PIECE_BYTES)
            if 0 < (where := RETRIEVALS.get(words[0], 0)) < len(words):
                self.opening = words[:where]
                for word in self.opening:
                    while at[0] == 32:
                        at += 1
                    at += len(word)
                return self.take_piece(commands, at, end)
        if length > MOST_LINE_BYTES:
            return self.give_up(commands, LINE_TOO_LONG, end)
        if line_end == NULL:
            return at
        cdef const char* body = line_end + 1
        words = split(at, line_end - (line_end > at and line_end[-1] == 13))
        where, least, most = <tuple>_WITH_DATA.get(words[0], (0, 1, 0))
        if not least <= len(words) <= most:
            if is_http(words):
                return self.give_up(commands, HTTP, end)
            commands.append((words, None, None))
        elif (length := length_in(words[where])) < 0 or len(words[1]) > MOST_KEY_BYTES:
            commands.append((words, None, BAD_FORMAT))
        elif length > self.most_value_bytes:
            commands.append((words, None, TOO_LARGE))
            self.to_skip = length + 2
        elif end - body < length + 2:
            self.awaited_bytes = body + length + 2 - at
            return at
        else:
            sound = body[length] == 13 and body[length + 1] == 10
            commands.append((words, body[:length], None if sound else BAD_CHUNK))
            body += length + 2
        return body

    cdef const char* take_piece(self, list commands, const char* at, const char* end) except NULL:
        cdef int64_t length = min(end - at, PIECE_BYTES)
        cdef const char* cut = <const char*>memchr(at, 10, length)
        if cut:
            keys = words_in(at, cut - (cut > at and cut[-1] == 13))
            commands.append((self.opening + keys, None, LAST))
            self.opening = None
            return cut + 1
        cut = <const char*>memrchr(at, 32, length)
        if cut:
            cut += 1
        elif length > MOST_KEY_BYTES + 1:  # Too long whatever follows, which its reader will say.
            cut = at + length
        else:
            return at
        commands.append((self.opening + words_in(at, cut), None, MORE))
        return cut

    cdef const char* give_up(self, list commands, bytes why, const char* end) except NULL:
        commands.append(([b""], None, why))
        self.to_skip = 1LL << 62
        return end
