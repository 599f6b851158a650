from collections.abc import Callable, Iterator

from zcachefs.policies.records import Record

HIT: int
"""A record's flag: it was read while in a buffer."""
LASTING: int
"""A record's flag: it does not count as brief, whenever it expires."""
SHADOWS: int
"""A record's flag: the device may hold an older version, so it must not vanish without trace."""

class Batch:
    """An arena of records in hash buckets, each a range of hashes of at most `bucket_bytes`."""

    limit_bytes: int
    """May be set below the size, to keep room back."""
    born: int
    """The sequence number when it was made."""
    exposed: bool
    """It is being written, so its records may be on the device too."""
    def __init__(
        self, size_bytes: int, bucket_count: int, bucket_bytes: int = 0, extra_bytes: int = 0
    ) -> None: ...
    @property
    def end(self) -> int:
        """The bytes of the arena that are used, by dead records too."""
    @property
    def bucket_count(self) -> int: ...
    @property
    def count(self) -> int: ...
    @property
    def objects(self) -> int:
        """Tombstones aside."""
    @property
    def object_bytes(self) -> int: ...
    @property
    def shadow_count(self) -> int:
        """Of the records that have `SHADOWS`."""
    @property
    def live_bytes(self) -> int: ...
    @property
    def expiring_bytes(self) -> int:
        """Of the records that have an expiry time."""
    @property
    def minority_bytes(self) -> int:
        """Of the arena, about the most that the brief records take, or the others if fewer."""
    def fits(self, record: Record, beyond_bytes: int = 0) -> bool:
        """Within the limit, or so much beyond it."""
    def records(self, first: int, count: int) -> list[Record]:
        """Of so many buckets, in the order of their hashes."""
    def bucket_of(self, key_hash: int) -> int: ...
    def shadows(self) -> bytes:
        """For `Voids.load`: the records that have the flag."""
    def drop_space(self, space: int) -> None: ...
    def unexpired(self, now_ms: int) -> tuple[int, int]:
        """`objects` and `object_bytes`, less what has expired."""
    def brief_bytes(self, until_ms: int) -> int:
        """Of the records that are brief: those that expire by then."""
    def move_to(self, other: Batch, until_ms: int, brief: bool) -> Iterator[list[Record]]:
        """The records that are brief, or those that are not, a few at each step. They must fit.

        Between steps records may leave this batch, but it must not be asked whether any `fits`.
        """
    def pour_into(self, other: Batch) -> bool:
        """Move the records, the oldest first, as long as they fit. True if all did."""

class Buffers:
    """A key is in at most one of the batches."""

    @property
    def batches(self) -> list[Batch]: ...
    def find(self, space: int, key_hash: int, name: bytes, use: bool = False) -> Record | None: ...
    def mark(self, record: Record, on_flash: Callable[[Record], bool]) -> bool:
        """Give a new version its `SHADOWS` flag. True if the journal has yet to be told."""
    def put(self, record: Record, batch: Batch, extra: bytes = b"") -> None:
        """In place of the key's other version. It must fit."""
    def discard(self, record: Record) -> None:
        """Whichever version of its key is here."""
    def flag(self, record: Record, flags: int) -> None:
        """Set flags on whichever version of its key is here."""
    def extra(self, record: Record, new: bytes | None = None) -> bytes:
        """Get or set the bytes kept beside the key; empty if it is not here."""
