"""A claim on blocks. A read that fills the cache excludes writes, so it never leaves an old one."""

from typing import NamedTuple


class Access(NamedTuple):
    blocks: range
    writes: bool

    def conflicts_with(self, other: "Access") -> bool:
        overlaps = self.blocks.start < other.blocks.stop and other.blocks.start < self.blocks.stop
        return overlaps and (self.writes or other.writes)
