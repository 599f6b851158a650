from collections.abc import Callable, Iterator

from zcachefs.policies.records import Hasher, Record

CHECKSUM_BYTES: int

class WriteBuffer:
    """An extent in the making, which starts `base` bytes into its region."""

    def __init__(self, salt: int, region: int, base: int, size: int, region_bytes: int) -> None: ...
    @property
    def data(self) -> memoryview:
        """Aligned for direct I/O."""
    @property
    def region(self) -> int: ...
    @property
    def base(self) -> int: ...
    @property
    def used_bytes(self) -> int: ...
    @property
    def region_bytes(self) -> int:
        """How large its region may grow."""
    def fits(self, record: Record) -> bool: ...
    def append(self, record: Record) -> tuple[int, int]:
        """Returns the record's offset in the region, and its size."""
    def record_at(self, offset: int) -> Record | None:
        """None if that offset of the region is not in this buffer."""

def decode_record(data: bytes, salt: int, region: int, offset: int) -> Record | None:
    """None if it is damaged."""

def chunk_in(
    view: memoryview, salt: int, region: int, offset: int, chunk_id: int
) -> memoryview | None:
    """The value, if the record there is sound and is that chunk."""

def decode_extent(
    data: bytes,
    used_bytes: int,
    salt: int,
    region: int,
    base: int,
    hasher: Hasher,
    is_wanted: Callable[[int, int, int], bool] | None = None,
    pause: Callable[[], None] | None = None,
) -> Iterator[tuple[Record, int, int]]:
    """Its sound records, each with its offset in the region and its size.

    `is_wanted`, given a space, hash and version, saves time. But it skips records unverified, so
    it may miss sound ones that follow damage. `pause` is called every few pages.
    """
