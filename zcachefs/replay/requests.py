"""What every trace reader and generator gives the driver."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

from zcachefs.errors import UsageError

GET, SET, DELETE = range(3)

Request = tuple[float, int, bytes, int, float]
"""Time in seconds, operation, key, size in bytes, and TTL in seconds (0 for none).

The size is that of key and value together. A GET of size 0 inserts nothing when it misses.
"""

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
