"""What every trace reader and generator gives the driver."""

from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass, field

from zcachefs.errors import UsageError

GET, SET, DELETE, LOOKUP = range(4)
"""A GET stores the object when it misses. A LOOKUP does not, since its answer did not hold it."""

ObjectRequest = tuple[float, int, bytes, int, float]
"""Time in seconds, operation, key, size in bytes, and TTL in seconds (0 for none).

The size is that of key and value together. A GET of size 0 inserts nothing when it misses.
"""

RangeRequest = tuple[float, int, bytes, int, float, int, int]
"""The same, then where the bytes that it concerns start and end. The size is the value's alone."""

Request = ObjectRequest | RangeRequest
Batches = Generator[list[Request], None, None]

BATCH_REQUESTS = 2048
UNTIMED_STEP_SECONDS = 1e-4
"""How far the clock moves with each request of a workload that has no times."""


class TraceError(UsageError):
    """A trace or a workload's description cannot be read, or can be read in two ways."""


@dataclass(frozen=True)
class Workload:
    name: str
    description: str
    """How the input was understood, for the user to confirm."""
    batches: Callable[[], Batches]
    """Each call starts again from the first request."""
    default_limit: int | None = None
    """Generators never end, so they say where to stop."""
    fraction_read: Callable[[], float | None] = lambda: None
    block_bytes: int = 0
    """Unless this is 0, the requests are for ranges, which are cached in blocks of this size."""
    is_timed: bool = False
    """Whether the times are the trace's own."""
    left_out: Counter[str] = field(default_factory=Counter)
    """The rows of the latest reading that are no requests to a cache, counted by the reason."""

    def describe_left_out(self) -> str:
        reasons = (f"{count:,} {reason}" for reason, count in self.left_out.most_common())
        return f"rows left out: {', '.join(reasons)}"
