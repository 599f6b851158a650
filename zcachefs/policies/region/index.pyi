from collections.abc import Iterable

from zcachefs.policies.records import Record
from zcachefs.policies.region.names import Names
from zcachefs.policies.region.reuse import Reuse
from zcachefs.policies.region.usage import Location, Usage
from zcachefs.policies.table import SortedTable

MAX_REGION_BYTES: int
ENTRY_BYTES: int

class RegionIndex(SortedTable):
    def __init__(self, reuse: Reuse) -> None: ...
    @property
    def reuse(self) -> Reuse:
        """Told of every write, request and eviction. Each ghost weighs 2 ** 32 over `objects`."""
    @property
    def names(self) -> Names:
        """One that went with its region stays until `evict` or a sweep comes to it."""
    @property
    def usages(self) -> dict[int, Usage]:
        """By region id."""
    @property
    def live_entries(self) -> int: ...
    @property
    def objects(self) -> int: ...
    @property
    def live_bytes(self) -> int: ...
    @property
    def dropped_entries(self) -> int:
        """Those that went with their regions since the last sweep began."""
    def put(self, record: Record, usage: Usage, offset: int, size: int, now_ms: int) -> bool:
        """True if it replaced an entry that was live, or had only expired."""
    def locate(self, space: int, key_hash: int) -> Location | None: ...
    def standing_for(self, space: int, key_hash: int) -> int:
        """What `put` would give that key."""
    def use(self, space: int, key_hash: int, tick: int) -> None:
        """A hit. Its region counts as used no earlier than `tick`."""
    def miss(self, space: int, key_hash: int) -> None: ...
    def pass_on(self, space: int, key_hash: int, heir_hash: int) -> None:
        """Give what a key has earned to one that is about to be written in its place."""
    def holds(self, space: int, key_hash: int) -> bool: ...
    def is_chunked(self, space: int, key_hash: int) -> bool: ...
    def is_pinned(self, space: int, key_hash: int) -> bool: ...
    def is_worth_rescue(self, space: int, key_hash: int, version: int) -> bool:
        """A record that is lent as a chunk is judged as that."""
    def remove(self, space: int, key_hash: int) -> bool:
        """True as for `put`."""
    def evict(self, space: int, key_hash: int) -> bool:
        """Remove a key that the history should remember. True if it was live."""
    def relocate(self, record: Record, to: Usage, offset: int, size: int, now_ms: int) -> None: ...
    def hashes(self, space: int, start: int, limit: int, last: int = ...) -> list[int]:
        """A space's entries from `start` to `last`, in order, dead ones included."""
    def chunked_keys(self) -> list[tuple[int, int]]:
        """Every manifest's, dead ones included."""
    def holds_chunks(self, ids: Iterable[int]) -> bool: ...
    def usages_of(self, ids: Iterable[int]) -> set[Usage]:
        """Where those chunks lie."""
    def pin(self, ids: Iterable[int], change: int) -> None:
        """Add to, or take from, the count of those who need the chunks. They lose their expiry."""
    def follow(self, ids: Iterable[int], space: int, key_hash: int, now_ms: int) -> None:
        """Give chunks their manifest's standing and age; and unless pinned, its expiry."""
    def add_region(self, region: int, last_use: int) -> Usage: ...
    def drop_region(self, region: int) -> int:
        """Returns the number of objects lost."""
    def lapse(self, now_ms: int) -> int | None:
        """Stop counting what has expired. Returns how many objects; None if not even a chunk."""
    def sweep(self, start: tuple[int, int] | None) -> tuple[int, int] | None:
        """Clear a slice of its dead entries, and weigh the rest afresh.

        A pass begins with None, and goes on from what is returned until that is None.
        """
    def dump(self, space: int, key_hash: int) -> tuple[bytes, tuple[int, int] | None]:
        """A slice of the live entries, from that key or a little before, and where to go on."""
    def load(
        self,
        blob: bytes,
        homes: dict[int, tuple[Usage, int]],
        histories: dict[int, tuple[int, int]] | None = None,
    ) -> None:
        """Take the entries from `dump` that lie within `homes`: regions and lengths, by old slot.

        Entries of format 1 name their region instead. For them both are by region id, and
        `histories` gives the standing and the stamp that they lack.
        """
