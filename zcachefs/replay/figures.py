"""What a replay measured."""

from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple


class Sample(NamedTuple):
    """Totals since the first request; subtract two for the stretch between them."""

    requests: int
    hits: int
    misses: int
    user_bytes_written: int
    device_bytes_written: int

    def since(self, earlier: "Sample") -> "Sample":
        return Sample._make(mine - its for mine, its in zip(self, earlier, strict=True))

    @property
    def hit_ratio(self) -> float | None:
        return ratio(self.hits, self.hits + self.misses)

    @property
    def write_amplification(self) -> float | None:
        return ratio(self.device_bytes_written, self.user_bytes_written)


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


@dataclass(frozen=True)
class Figures:
    """Counts and ratios leave out the warm-up.

    A ratio of nothing to nothing is None, or 0 in a field that cannot be None.
    """

    policy: str
    size_bytes: int
    requests: int
    hits: int
    misses: int
    hit_ratio: float
    byte_hit_ratio: float
    user_bytes_written: int
    device_bytes_written: int
    """Includes what a clean stop writes after the last request, so that buffers hide nothing."""
    write_amplification: float
    steady_write_amplification: float | None
    """From when the device has been written once over to the last request, without the stop."""
    device_bytes_by_cause: dict[str, int]
    departed: dict[str, int]
    too_large: int
    """Writes that were skipped because the cache cannot take an object of that size."""
    objects: int
    index_bytes: int
    index_bits_per_object: float | None
    device_reads_per_hit: float | None
    device_reads_per_miss: float | None
    requests_per_second: float
    engine_share: float = field(repr=False)
    """The part of the run's time that was spent inside the cache."""
    timeline: list[Sample] = field(repr=False)
    stats: dict[str, Any] = field(repr=False)
    """`Cache.stats()` after the last request."""

    def as_json(self) -> dict[str, Any]:
        internal = ("engine_share", "timeline", "stats")
        return {name: value for name, value in asdict(self).items() if name not in internal}
