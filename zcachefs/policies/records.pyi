CHUNKED: int
"""A flag: the value lists chunks. Such records, like chunks, go to the region store."""
TOMBSTONE: int
"""A flag for stores that must write a deletion down. The upper four bits are theirs too."""
CHUNK_SPACE: int
"""0. Its keys are the parts of chunked values: see `region.manifests`."""
STORE_SPACE: int
"""No directory's: a small store may journal invalidations of its own in it."""
ORDERED: int
"""The bit of a space whose names are little-endian numbers, and whose hashes are in their order."""
ORDER_SHIFT: int
"""From such a hash to its number."""

class Record:
    key_hash: int
    """Not stored: 0 in a decoded record until its store sets it."""
    version: int
    flags: int
    provisional: bool
    """Not stored: it is a file's, so a rename or a chmod may replace it in a moment."""
    def __init__(
        self,
        space: int,
        key_hash: int,
        name: bytes,
        value: bytes,
        version: int = 0,
        expires_ms: int = 0,
        meta: bytes = b"",
        flags: int = 0,
    ) -> None: ...
    @property
    def space(self) -> int:
        """The key space: the directory that the name is in."""
    @property
    def name(self) -> bytes: ...
    @property
    def value(self) -> bytes: ...
    @property
    def expires_ms(self) -> int:
        """Since the epoch; 0 for never."""
    @property
    def meta(self) -> bytes:
        """The fronts' attributes, which stores do not look into."""
    @property
    def size_bytes(self) -> int: ...
    def encode(self) -> bytes:
        """The body. Its store adds a checksum, to each record or to a page of them."""

class Part(Record):
    """A chunk on its way to a buffer, whose bytes still lie where its writer has them."""

    def __init__(self, chunk_id: int, view: memoryview) -> None: ...

def new_record(
    space: int, key_hash: int, name: bytes, value: bytes, expires_ms: int, meta: bytes, flags: int
) -> Record:
    """As `Record(...)`, for compiled callers, which this spares a call through Python."""

def decode(data: bytes, offset: int = 0) -> tuple[Record, int]:
    """The record whose body starts at `offset`, and where it ends. Raises `DamageError`."""

class Hasher:
    def __init__(self, seed: int) -> None: ...
    def hash(self, space: int, name: bytes) -> int:
        """64 well-mixed bits, which depend on the space too. In an ordered one, only 24."""
