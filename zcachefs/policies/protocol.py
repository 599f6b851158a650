"""What a policy is, and the contract between its store and the engine.

Two locks order everything. The *lock* guards what is in memory and is never held across device I/O.
The *turn* belongs to the one thread that may write to the device, so flushing, GC and checkpoints
never overlap, and what is on the device changes only under it. Each method says which it gets.

The engine keeps the journal. A store's share of "never stale" is three rules:
1. `put` and `remove` return True whenever recovery might find an older version of the key.
2. Once a newer version or a removal is accepted, no older version is returned again, whatever
   becomes of the newer: refused, evicted, expired or damaged.
3. `snapshot`, with the regions on the device and the invalidations that come after it, is enough
   for `restore` to keep rule 2. The invalidations before it are forgotten.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Any, Protocol, runtime_checkable

from zcachefs.concurrency.locks import Lock
from zcachefs.gc.owner import Owner, Verdict
from zcachefs.policies.catalog import Catalog, Key
from zcachefs.policies.options import Option
from zcachefs.policies.records import Hasher, Record, decode
from zcachefs.policies.table import VersionTable
from zcachefs.zstorage.checkpoint import Section
from zcachefs.zstorage.clock import Clock
from zcachefs.zstorage.counters import Counters
from zcachefs.zstorage.device import Geometry
from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.zmap import Region

__all__ = [
    "BuffersFull",
    "Environment",
    "Key",
    "Option",
    "Policy",
    "Record",
    "Recovered",
    "Region",
    "SmallStore",
    "StoreStats",
    "Verdict",
    "decode",
]


class BuffersFull(Exception):
    """Nothing was changed. The engine calls `work` until `has_work` is false or there is room."""


@dataclass(frozen=True)
class Environment:
    """What a store is handed."""

    owner: int
    """Marks this store's streams and regions."""
    storage: ZStorage
    lock: Lock
    options: Mapping[str, Any]
    ram_bytes: int
    """This store's share of `--ram`. It may differ from one start to the next."""
    hasher: Hasher
    clock: Clock
    """Called, it gives the seconds by which values expire. They never go back."""
    random: Random
    counters: Counters
    catalog: Catalog
    top_directory: Callable[[int], int]
    """The id of the top-level directory that a space lies under, or 0."""
    background: bool
    """False when a run must be repeatable: then a store starts no thread of its own."""
    wake: Callable[[], None]
    """Tells the background thread that `has_work` has become true."""
    write_zones: int = 1
    """How many streams the drive can spare this store. It may use more, which wastes zone ends."""
    refill: Callable[[], None] = lambda: None
    """For a barrier's `flush` that could outrun `reserve_bytes`, to call before each write.

    It may collect and lend the turn, so `reclaim` and `work` may be called meanwhile.
    """
    in_passes: bool = False
    """A hint that all the keys are read in turn, again and again."""
    has_room: Callable[[], bool] = lambda: False
    """Whether the next zone can be written with nothing evicted for it. Needs the turn."""

    @property
    def now_ms(self) -> int:
        return self.clock.now_ms()


@dataclass(frozen=True)
class Recovered:
    """What happened after the checkpoint that a store is restored from."""

    fresh: list[tuple[Region, int]]
    """The store's regions that have grown, oldest first, each with its length at the checkpoint."""
    invalidations: VersionTable
    """For each of these keys, the versions below the one given are void."""
    clean: bool
    """The checkpoint was made by a stop, and the cache has not been opened since."""
    lent: Sequence[bytes] = ()
    """The region store's own events."""
    journalled_version: int = 0
    """No overwrite or deletion up to this version has been lost."""
    is_large: Callable[[int, int], bool] = lambda space, key_hash: False
    """The region store has that key. Then a small record of it that outran the journal is void."""


@dataclass
class StoreStats:
    objects: int
    live_bytes: int
    index_bytes: int
    """All the memory that is not counted in `--ram`."""
    details: dict[str, Any] = field(default_factory=dict)


class Store(Owner, Protocol):
    def get(self, space: int, key_hash: int, name: bytes) -> Record | None:
        """The newest version, even an expired one; it counts as a use. No lock is held.

        If the policy `interleaves`, other lookups run on the same thread during a device read.
        Otherwise `WouldBlock` can come out of one, and the call is then made again on another.
        """

    def peek(self, space: int, key_hash: int, name: bytes) -> Record | None:
        """As `get`, but not a use: for `stat` and the like."""

    def put(self, record: Record) -> bool:
        """Take a record, without I/O; see rule 1. Lock held. May raise `BuffersFull`."""

    def remove(self, space: int, key_hash: int, name: bytes, version: int) -> bool:
        """Void all versions below `version`. As `put` in all else."""

    def drop_space(self, space: int) -> None:
        """No key of this space will be asked for again. Lock held."""

    def has_work(self) -> bool:
        """Whether `work` has something to do. Cheap, and called with no lock."""

    def work(self) -> None:
        """Do one unit of writing. Has the turn. If it raises, it is called again later."""

    def flush(self, *, stop: bool) -> None:
        """At a barrier, write the values that are cheap to write. Has the turn.

        With `stop`, writers have ended, and what is not written now must be in the snapshot.
        """

    def reserve_bytes(self) -> int:
        """The most that one `work`, `reclaim` or `flush` writes. So much is kept empty."""

    def snapshot_bytes(self) -> int:
        """About what `snapshot(stop=True)` would yield. So much is kept empty, too."""

    def snapshot(self, *, stop: bool) -> Section:
        """The state to checkpoint, in blobs of modest size; see rule 3.

        Called with the turn and the lock. The result is iterated with the turn alone, so the bulk
        should come from a generator; what is in memory may change meanwhile. Other work waits for
        that, unless the result is small or a list.
        """

    def restore(self, section: Iterator[bytes], recovered: Recovered) -> None:
        """Load a snapshot and catch up, without writing. Raises `DamageError`.

        Regions that the snapshot names may be gone from the zMap, or shorter. Regions in the zMap
        that the store does not take up are still offered to `appraise` and `reclaim`.
        """

    def stats(self) -> StoreStats:
        """Lock held."""

    def occupancy(self, region: Region) -> tuple[int, int]:
        """A region's valid bytes, and how many of those are in vOP. Lock held."""


@runtime_checkable
class Fitting(Protocol):
    """A store that sizes something by `ZStorage.capacity_bytes`.

    A full disk under an image lowers that, as does a resize, and room raises it again.
    """

    def fit(self) -> None:
        """It may have changed. Has the turn."""


@runtime_checkable
class Tiered(Protocol):
    """A store with values in DRAM that only a stop's snapshot holds."""

    def tier_bytes(self) -> int:
        """Their part of `snapshot_bytes`."""


class SmallStore(Store, Protocol):
    """What a policy adds beside the region store."""

    max_record_bytes: int
    """Records with a larger `size_bytes` go to the region store."""
    large_share: float
    """The share of the device that the region store can get: 1 unless this store keeps zones."""

    def keys(self) -> Iterator[Key]:
        """One pass over the store, in bounded memory, for listings. No lock is held.

        Others write meanwhile. Repeats and dead keys are harmless, but no key that is present
        throughout may be missed: tell `Environment.catalog` of any that moves behind the pass.
        """


def _accept(geometry: Geometry, options: Mapping[str, Any]) -> None:
    pass


@dataclass(frozen=True)
class Policy:
    """What the registry holds, and what an entry point in `zcachefs.policies` names."""

    name: str
    summary: str
    options: tuple[Option, ...] = ()
    small_store: Callable[[Environment], SmallStore] | None = None
    check: Callable[[Geometry, Mapping[str, Any]], None] = _accept
    """Raises `UsageError` if the policy cannot work so. Called before a format changes anything."""
    variants: tuple[Mapping[str, object], ...] = ({},)
    """The settings of its options that the test suites run."""
    write_zones: int = 1
    """The most streams that its small store writes to."""
    interleaves: bool = False
    """Its lookups hold no lock while they read, so one thread can have many under way."""
    resizes: bool = False
    """Its store restores a snapshot that was made with more zones, or fewer."""
