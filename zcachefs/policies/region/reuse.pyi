from zcachefs.policies.ghosts import Ghosts

NEW: int
"""The first of the standings: not read yet. The next is read once, just after it was written."""
RETURNED: int
"""Evicted, asked for, and written again. This one and those above it are proven."""
READ: int
"""Read some time after it was written, or more than once. Two higher ones follow."""
STANDINGS: int
AGES: int
"""In epochs. The last stands for all that are greater."""
BANDS: int
"""Ages are counted in bands: 0, 1, 2 to 3, 4 to 7 and so on."""
EPOCHS_A_TURNOVER: int
FULL_WEIGHT: int
"""About what the trials of a full store's objects count for, together."""

class Reuse:
    turnover_bytes: float
    """The store's size. A turnover is the time in which clients write that much to it."""
    clock: float
    """In epochs. It is `end_epoch` that brings `epoch` up to it."""
    epoch: int
    typical_bytes: float
    """The mean size of an object."""
    price: float
    """The density above which a record is worth a rewrite."""
    def __init__(self, turnover_bytes: float, chunked_bytes: float, ghosts: Ghosts | None) -> None:
        """A chunked value is taken to be of `chunked_bytes`, or of the typical size if more."""
    @property
    def ghosts(self) -> Ghosts | None:
        """The keys that were evicted lately."""
    @property
    def written_bytes(self) -> int:
        """Since the cache was opened."""
    def advance(self, size_bytes: int) -> None:
        """So much was written."""
    def end_epoch(self) -> tuple[list[list[int]], list[list[int]]]:
        """By standing and band: the trials that it saw end in a request, and those still on."""
    def publish(self, assumed: list[list[float]], learned: list[list[float]]) -> None:
        """Densities, which add up: by standing and age, and by standing and band."""
