"""What the collector asks of whoever writes regions."""

import math
from collections.abc import Callable
from enum import Enum
from typing import Protocol, runtime_checkable

from zcachefs.zstorage.storage import ZStorage
from zcachefs.zstorage.zmap import Region


class Verdict(Enum):
    DROP = "drop"
    MOVE = "move"


class Owner(Protocol):
    """Called with the turn, and never from inside one of the owner's own calls to zStorage."""

    def appraise(self, zones: list[list[Region]]) -> list[float]:
        """What reclaiming each of these zones would cost; `math.inf` for "not now".

        Owners compete for zones by this figure, so all use one currency: a byte that must be
        written again costs 1, and a valid byte that would be lost costs its `freshness`.
        """

    def is_over_share(self) -> bool:
        """Whether to reclaim even though zones are empty. Then `appraise` must offer one."""

    def reclaim(self, region: Region) -> Verdict:
        """Decide a region's fate, first rewriting whatever should outlive it. Lock not held.

        If this raises, the region stays and may be asked about again.
        """

    def forget(self, region: Region) -> None:
        """The region has been dropped, and the journal knows. Called with the lock held."""


@runtime_checkable
class Evicting(Protocol):
    """On a full disk GC drops regions without calling `reclaim`, unless their owner is this."""

    def evict(self, region: Region) -> bool:
        """Drop and forget it, with no write. False if it must stay. Lock not held."""


def oldest_first(firsts: list[int], cost_of: Callable[[int], float]) -> list[float]:
    """A FIFO's appraisal. For each zone, `firsts` has its oldest region that matters, or 0.

    Those with none are free. Of the rest only the oldest is on offer, at the cost of its index.
    """
    oldest = min(filter(None, firsts), default=0)
    return [
        0.0 if not first else cost_of(at) if first == oldest else math.inf
        for at, first in enumerate(firsts)
    ]


def freshness(storage: ZStorage, last_use_tick: int) -> float:
    """1 for data used just now, falling to 1/16 when a device's worth has been written since."""
    age = max(storage.tick - last_use_tick, 0) / storage.capacity_bytes
    return (1 + age) ** -4
