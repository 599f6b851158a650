from zcachefs.policies.ghosts import Ghosts
from zcachefs.policies.records import Record
from zcachefs.policies.region.buffer import WriteBuffer
from zcachefs.policies.table import SortedTable

MAX_REGION_BYTES: int
ENTRY_BYTES: int

class Usage:
    """What the index holds in one region."""

    last_use: int
    buffers: tuple[WriteBuffer, ...]
    """The parts of the region that are not yet on the device."""
    def __init__(self, last_use: int, main: bool = False) -> None: ...
    @property
    def main(self) -> bool:
        """Past probation."""
    @property
    def hit_bytes(self) -> int: ...
    def promote(self, tick: int) -> None:
        """Start afresh as a main region."""
    @property
    def entries(self) -> int: ...
    @property
    def objects(self) -> int:
        """Chunks aside."""
    @property
    def live_bytes(self) -> int: ...
    @property
    def pinned_bytes(self) -> int: ...

class RegionIndex(SortedTable):
    def __init__(self, ghosts: Ghosts | None = None) -> None: ...
    @property
    def ghosts(self) -> Ghosts | None:
        """Told of each dead entry that is swept."""
    @property
    def usages(self) -> dict[int, Usage]:
        """By region id. Add a region here before its records; take it out with `drop_region`."""
    @property
    def live_entries(self) -> int: ...
    @property
    def objects(self) -> int: ...
    @property
    def live_bytes(self) -> int: ...
    def put(self, record: Record, region: int, offset: int, size: int) -> bool:
        """True if it replaced a live entry."""
    def locate(self, space: int, key_hash: int) -> tuple[Usage, int, int, int] | None:
        """The usage, region, offset and size."""
    def use(self, space: int, key_hash: int, tick: int) -> None:
        """Mark it as hit, and its region as used no earlier than `tick`."""
    def was_hit(self, space: int, key_hash: int) -> bool: ...
    def is_ghost(self, space: int, key_hash: int) -> bool:
        """For a key that is not held: whether it was evicted lately."""
    def holds(self, space: int, key_hash: int) -> bool: ...
    def is_chunked(self, space: int, key_hash: int) -> bool: ...
    def is_pinned(self, space: int, key_hash: int) -> bool: ...
    def remove(self, space: int, key_hash: int) -> bool: ...
    def relocate(self, space: int, key_hash: int, region: int, offset: int) -> None: ...
    def pin(self, space: int, key_hash: int, change: int) -> None: ...
    def hashes(self, space: int, start: int, limit: int) -> list[int]:
        """A space's entries from `start` on, in order, dead ones included."""
    def drop_region(self, region: int) -> int:
        """Returns the number of objects lost."""
    def sweep(self, start: int) -> int:
        """Clear dead entries from a slice. Returns where to go on, or 0 at the end."""
    def dump(self, space: int, key_hash: int) -> tuple[bytes, tuple[int, int] | None]:
        """A slice of the live entries, from that key or a little before, and where to go on."""
    def load(self, blob: bytes, region_lengths: dict[int, int]) -> None:
        """Take the entries from `dump` that lie within those regions."""
