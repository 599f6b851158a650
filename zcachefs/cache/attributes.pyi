from typing import Final

from zcachefs.policies.records import Record

class Attributes:
    """Shared freely, so never changed in place. Times must fit 64 bits."""

    mode: Final[int]
    """With the file type. A symlink's value is its target."""
    uid: Final[int]
    gid: Final[int]
    mtime_ns: Final[int]
    atime_ns: Final[int]
    ctime_ns: Final[int]
    number: Final[int]
    """A file's for life, under whatever names. A sequence number, so no later file gets it."""
    rdev: Final[int]
    ttl_ms: Final[int]
    """A file's TTL, which restarts when its contents change; a directory's default for new ones."""
    client_flags: Final[int]
    token: Final[int]
    state: Final[int]
    """With the two before it, memcached's. They last as long as the contents."""
    is_open: Final[bool]
    """memcached's clients stored it, and all may change it. `replace` ends that, unless told."""
    def __init__(self, mode: int, uid: int, gid: int, now_ns: int) -> None: ...
    @staticmethod
    def default(mode: int, now_ns: int) -> Attributes:
        """Of whoever runs the cache."""
    @staticmethod
    def decode(meta: bytes, written_ns: int = 0, version: int = 0) -> Attributes:
        """A key that was not written as a file has the defaults, and its version as its number."""
    def encode(self) -> bytes: ...
    def replace(self, **changes: int) -> Attributes: ...

class Entry:
    """What `stat` needs to know."""

    size_bytes: Final[int]
    attributes: Final[Attributes]
    expires_ms: Final[int]
    version: Final[int]
    """Changes with every commit, and is never reused; 0 while there are uncommitted changes."""
    links: Final[int]
    inode: Final[int]
    """The id of its inode; 0 if it has never had a second name."""
    def __init__(
        self,
        size_bytes: int,
        attributes: Attributes,
        expires_ms: int = 0,
        version: int = 0,
        links: int = 1,
        inode: int = 0,
    ) -> None: ...

def new_entry(head: Record, size_bytes: int, written_ns: int, links: int, inode: int) -> Entry:
    """As `Entry(...)` with `Attributes.decode`, for compiled callers."""

def is_file(meta: bytes) -> bool: ...
def attributes_of(meta: bytes) -> Attributes:
    """As `Attributes.decode`, for compiled callers that need neither the times nor the number."""

def meta_of_mode(mode: int) -> bytes:
    """Make the meta of a key that has only permissions to read and write."""

def meta_of_client_flags(flags: int) -> bytes: ...
def client_flags_of(meta: bytes) -> int: ...
def split_meta(meta: bytes) -> tuple[bytes, int, int]:
    """What a value that replaces this one may inherit; then memcached's cas token and state."""

def join_meta(meta: bytes, token: int, state: int) -> bytes: ...
def modified(meta: bytes, now_ns: int) -> bytes:
    """Of `split_meta`, for a value changed in place: it keeps its mode and owner."""
