"""Which cached blocks may be served. Any thread may ask, or withdraw trust."""

import threading
from dataclasses import dataclass

from zcachefs.nbd.ranges import Ranges


@dataclass
class Doubt:
    """Blocks in these ranges may differ from the origin, and are to be compared with it."""

    ranges: Ranges
    verified_bytes: int = 0
    """Up to here they have been."""
    is_over: bool = False


class Trust:
    def __init__(self) -> None:
        self.era = 0
        """Ends with each withdrawal. What was read or written in another is not to be kept."""
        self.doubt = Doubt(Ranges(0), is_over=True)
        self.is_void = False
        """No block can be trusted, and none is kept or removed, until all are cleared away."""
        self._lock = threading.Lock()

    @property
    def is_whole(self) -> bool:
        return self.doubt.is_over and not self.is_void

    def extends_to(self, offset: int, length: int) -> bool:
        doubt = self.doubt
        is_sure = doubt.is_over or offset + length <= doubt.verified_bytes
        return (is_sure or not doubt.ranges.overlaps(offset, length)) and not self.is_void

    def withdraw_from(self, ranges: Ranges) -> None:
        """They must include any that are in doubt already."""
        with self._lock:
            self.era += 1
            self.doubt = Doubt(ranges, is_over=not ranges.numbers)

    def void(self) -> None:
        with self._lock:
            self.era += 1
            self.is_void = True

    def note_cleared(self, era: int) -> None:
        """All blocks were removed, beginning in that era."""
        with self._lock:
            self.is_void &= era != self.era
