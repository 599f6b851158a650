# cython: cdivision=True
"""What `stat` shows, and how it is packed into a record's `meta`. docs/format.md has the layout."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from posix.stat cimport S_IFMT, S_IFREG
from posix.unistd cimport getegid, geteuid

from zcachefs.zstorage.varint cimport get_fixed, get_varint, put_fixed, put_varint

cdef enum:
    MODE_BYTES = 1
    FLAGS_BYTES = 4
    ITEM_BYTES = 9
    OLD_FILE_BYTES = 18  # Those two are of format 1.
    OLD_FULL_BYTES = 30
    PERMISSIONS = 0o7777
    MARK = 0xF000  # Where format 1 has the file's type, which is never this.
    FIELDS = 13
    LEAST_FIELDS = 4
    FIXED_BYTES = 10
    NS_A_MS = 1_000_000


cdef inline uint64_t zigzag(uint64_t difference) noexcept:
    return difference << 1 ^ <uint64_t>(<int64_t>difference >> 63)


cdef inline uint64_t unzigzag(uint64_t number) noexcept:
    return number >> 1 ^ -(number & 1)


cpdef bint is_file(bytes meta) noexcept:
    return len(meta) >= FIXED_BYTES + LEAST_FIELDS and (<const uint8_t*>meta)[1] << 8 >= MARK


cdef inline bint ends_in_item(Py_ssize_t size) noexcept:
    size -= ITEM_BYTES
    return 0 <= size <= MODE_BYTES or size == FLAGS_BYTES or size == OLD_FILE_BYTES or size == OLD_FULL_BYTES


@cython.final
@cython.freelist(8)
cdef class Attributes:
    def __init__(self, uint32_t mode, uint32_t uid, uint32_t gid, int64_t now_ns):
        self.mode, self.uid, self.gid = mode, uid, gid
        self.mtime_ns = self.atime_ns = self.ctime_ns = now_ns

    def __eq__(self, other):
        return isinstance(other, Attributes) and self.encode() == other.encode()

    @staticmethod
    def default(uint32_t mode, int64_t now_ns):
        return Attributes(mode, geteuid(), getegid(), now_ns)

    @staticmethod
    def decode(bytes meta not None, int64_t written_ns=0, uint64_t version=0):
        return numbered(meta, written_ns, version)

    def replace(self, **changes):
        cdef Attributes new = Attributes.__new__(Attributes)
        new.mode, new.uid, new.gid, new.client_flags = self.mode, self.uid, self.gid, self.client_flags
        new.mtime_ns, new.atime_ns, new.ctime_ns = self.mtime_ns, self.atime_ns, self.ctime_ns
        new.number, new.rdev, new.ttl_ms = self.number, self.rdev, self.ttl_ms
        new.token, new.state = self.token, self.state
        for name, value in changes.items():
            setattr(new, name, value)
        return new

    cpdef bytes encode(self):
        cdef uint8_t[FIXED_BYTES + 10 * FIELDS] meta
        cdef uint64_t[FIELDS] fields = [
            self.uid,
            self.gid ^ self.uid,
            self.number,
            zigzag(self.atime_ns // NS_A_MS - self.mtime_ns // NS_A_MS),
            zigzag(<uint64_t>self.ctime_ns - self.mtime_ns),
            zigzag(self.atime_ns % NS_A_MS),
            (self.mode & S_IFMT ^ S_IFREG) >> 12,
            self.ttl_ms,
            self.rdev,
            self.client_flags,
            self.token,
            self.state,
            self.is_open,
        ]
        cdef uint8_t* at = put_fixed(put_fixed(meta, MARK | self.mode, 2), self.mtime_ns, 8)
        cdef int count = FIELDS
        while count > LEAST_FIELDS and not fields[count - 1]:
            count -= 1
        for field in fields[:count]:
            at = put_varint(at, field)
        return meta[:at - <uint8_t*>meta]


cdef uint64_t fixed_at(bytes meta, int offset, int width) noexcept:
    cdef const uint8_t* start = meta
    cdef uint64_t number = 0
    get_fixed(start + offset, start + len(meta), &number, width)
    return number


cdef Attributes decoded(bytes meta, int64_t written_ns):
    cdef Attributes self = Attributes.__new__(Attributes)
    if is_file(meta):
        read_file(self, meta)
        return self
    cdef Py_ssize_t size = len(meta) - ITEM_BYTES * ends_in_item(len(meta))
    if size == OLD_FILE_BYTES or size == OLD_FULL_BYTES:
        self.mode, self.uid, self.gid = fixed_at(meta, 0, 2), fixed_at(meta, 2, 4), fixed_at(meta, 6, 4)
        written_ns = fixed_at(meta, 10, 8)
    else:
        self.is_open, self.uid, self.gid = size != MODE_BYTES, owner, group
        self.mode = S_IFREG | (0o644 if self.is_open else fixed_at(meta, 0, MODE_BYTES) << 1)
    self.mtime_ns = self.atime_ns = self.ctime_ns = written_ns
    if size == OLD_FULL_BYTES:
        self.ttl_ms = fixed_at(meta, OLD_FILE_BYTES, 8)
    if size == OLD_FULL_BYTES or size == FLAGS_BYTES:
        self.client_flags = fixed_at(meta, size - FLAGS_BYTES, FLAGS_BYTES)
    if size < len(meta):
        self.token, self.state = fixed_at(meta, size, 8), fixed_at(meta, size + 8, 1)
    return self


cdef Attributes numbered(bytes meta, int64_t written_ns, uint64_t version):
    cdef Attributes self = decoded(meta, written_ns)
    self.number = self.number or version
    return self


cdef void read_file(Attributes self, bytes meta) noexcept:
    cdef const uint8_t* start = meta
    cdef const uint8_t* at = start + FIXED_BYTES
    cdef uint64_t[FIELDS] fields
    cdef int index
    for index in range(FIELDS):
        at = get_varint(at, start + len(meta), &fields[index])
    self.mtime_ns = fixed_at(meta, 2, 8)
    self.uid, self.gid = fields[0], fields[0] ^ fields[1]
    self.number = fields[2]
    self.atime_ns = (self.mtime_ns // NS_A_MS + unzigzag(fields[3])) * NS_A_MS + unzigzag(fields[5])
    self.ctime_ns = self.mtime_ns + unzigzag(fields[4])
    self.mode = fixed_at(meta, 0, 2) & PERMISSIONS | (fields[6] << 12 ^ S_IFREG) & S_IFMT
    self.ttl_ms, self.rdev, self.client_flags = fields[7], fields[8], fields[9]
    self.token, self.state, self.is_open = fields[10], fields[11], fields[12] == 1


cdef uint32_t owner = geteuid(), group = getegid()


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class Entry:
    def __init__(
        self,
        uint64_t size_bytes,
        Attributes attributes not None,
        uint64_t expires_ms=0,
        uint64_t version=0,
        uint32_t links=1,
        uint64_t inode=0,
    ):
        self.size_bytes, self.attributes, self.expires_ms = size_bytes, attributes, expires_ms
        self.version, self.links, self.inode = version, links, inode


cpdef Entry new_entry(Record head, uint64_t size_bytes, int64_t written_ns, uint32_t links, uint64_t inode):
    cdef Entry entry = Entry.__new__(Entry)
    entry.size_bytes, entry.attributes = size_bytes, numbered(head.meta, written_ns, head.version)
    entry.expires_ms, entry.version, entry.links, entry.inode = head.expires_ms, head.version, links, inode
    return entry


cpdef Attributes attributes_of(bytes meta):
    return decoded(meta, 0)


cpdef bytes meta_of_mode(int mode):
    cdef char half = mode >> 1
    return (&half)[:MODE_BYTES]


def meta_of_client_flags(flags):
    return flags.to_bytes(FLAGS_BYTES, "little") if flags else b""


def client_flags_of(bytes meta not None):
    return decoded(meta, 0).client_flags


def split_meta(bytes meta not None):
    cdef Attributes found = decoded(meta, 0)
    token, state = found.token, found.state
    if len(meta) <= FLAGS_BYTES + ITEM_BYTES:
        return meta_of_client_flags(found.client_flags) if found.is_open else meta[:MODE_BYTES], token, state
    found.number = found.token = found.state = 0
    return found.encode(), token, state


def join_meta(bytes meta not None, token, state):
    if not (token or state):
        return meta
    if not is_file(meta):
        return meta + token.to_bytes(8, "little") + bytes([state])
    cdef Attributes found = decoded(meta, 0)
    found.token, found.state = token, state
    return found.encode()


def modified(bytes meta not None, now_ns):
    cdef Attributes old = decoded(meta, 0)
    if len(meta) == MODE_BYTES:
        return meta
    if old.is_open:
        return meta_of_client_flags(old.client_flags)
    if old.mode & S_IFMT != S_IFREG:
        old.mode, old.number, old.rdev = S_IFREG | old.mode & 0o644, 0, 0
    return old.replace(mtime_ns=now_ns, ctime_ns=now_ns).encode()
