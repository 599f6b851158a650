"""Nemo's index pool: parallel Bloom filter groups (PBFGs) on the device, and a cache of them.

An index group covers several set-groups. For each set it has their filters side by side, a PBFG,
and as many PBFGs as fit make a page. It is written after its set-groups, so it outlives them.
"""

from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, field

from zcachefs.policies.protocol import Environment
from zcachefs.policies.setgroup.group import Group
from zcachefs.policies.small.pages import PAYLOAD_BYTES
from zcachefs.policies.small.runs import Run, RunWriter

_KIND = 1
_BYTES_A_CACHED_PAGE = PAYLOAD_BYTES + 200


@dataclass(slots=True, eq=False)
class IndexGroup:
    run: Run
    members: list[int]
    """Its set-groups, newest first, each known by its first region."""
    filter_bytes: int
    sets_a_page: int = field(init=False)

    def __post_init__(self) -> None:
        self.sets_a_page = PAYLOAD_BYTES // (self.filter_bytes * len(self.members))


def write_index_group(env: Environment, groups: list[Group]) -> IndexGroup:
    """The set-groups have filters of one shape."""
    set_count = groups[0].set_count
    size = len(groups[0].filter) // set_count
    with RunWriter(env, _KIND, "index") as writer:
        index = IndexGroup(writer.run, [group.run.regions[0] for group in groups], size)
        for first in range(0, set_count, index.sets_a_page):
            starts = range(first * size, min(first + index.sets_a_page, set_count) * size, size)
            writer.add(b"".join(group.filter[at : at + size] for at in starts for group in groups))
    return index


class IndexCache:
    """FIFO, as in the paper."""

    def __init__(self, env: Environment) -> None:
        self._storage = env.storage
        self.pages: OrderedDict[tuple[int, int], bytes] = OrderedDict()
        """By their index group's serial and their number. Lookups change it, under no lock."""
        self._most_pages = 0

    @property
    def memory_bytes(self) -> int:
        return len(self.pages) * _BYTES_A_CACHED_PAGE

    def resize(self, size_bytes: int) -> None:
        self._most_pages = max(size_bytes // _BYTES_A_CACHED_PAGE, 0)
        self._trim()

    def fetch(self, index: IndexGroup, number: int) -> bytes:
        """Empty if it cannot be read."""
        payload = self.pages.get((index.run.serial, number), b"")
        if not payload and (page := index.run.page(self._storage, number)):
            payload = self.pages[index.run.serial, number] = page.payload
            self._trim()
        return payload

    def _trim(self) -> None:
        with suppress(KeyError):
            while len(self.pages) > self._most_pages:
                self.pages.popitem(last=False)
