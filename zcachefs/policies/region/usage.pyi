from zcachefs.policies.region.buffer import WriteBuffer

class Usage:
    """Made by `RegionIndex.add_region`."""

    last_use: int
    written_at: float
    """By `Reuse.clock`."""
    fair_epochs: float
    """How long it is to be left alone after that, so that it has time to be read."""
    buffers: tuple[WriteBuffer, ...]
    """The parts of the region that are not yet on the device."""
    expiries: list[tuple[int, int]]
    """Each cohort's first and last, for a checkpoint. To be set once, before entries are loaded."""
    @property
    def region(self) -> int: ...
    @property
    def slot(self) -> int:
        """What entries hold in place of the region's id, which is longer."""
    @property
    def is_dropped(self) -> bool: ...
    @property
    def entries(self) -> int: ...
    @property
    def objects(self) -> int:
        """Chunks aside."""
    @property
    def live_bytes(self) -> int: ...
    @property
    def pinned_bytes(self) -> int: ...
    @property
    def worth(self) -> tuple[float, float, float]:
        """Estimates: what dropping it all would cost; what it would cost if the records that are
        worth a rewrite got one; and the bytes of those."""
    def is_spent(self) -> bool:
        """So many of its cohorts have lapsed that new expiry times need a new region."""

class Location:
    """Where the index has a record."""

    @property
    def usage(self) -> Usage: ...
    @property
    def offset(self) -> int: ...
    @property
    def size(self) -> int: ...
    def is_at(self, region_id: int, offset: int) -> bool: ...
