"""A FIFO of set-groups in one layout, with zones of its own."""

from collections.abc import Iterator
from typing import Any

from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import TOMBSTONE, Record
from zcachefs.policies.setgroup.group import Group
from zcachefs.policies.setgroup.layout import Layout
from zcachefs.policies.small.runs import BYTES_A_REGION
from zcachefs.zstorage.checkpoint import Section
from zcachefs.zstorage.zmap import Region

_BYTES_A_GROUP = 470


class Pool:
    def __init__(self, env: Environment, layout: Layout) -> None:
        self._storage = env.storage
        self._zmap = env.storage.zmap
        self._departed = env.counters.departed
        self._owners: dict[int, Group] = {}
        self._groups_snapshot_bytes = 0
        self.layout = layout

    @property
    def groups(self) -> tuple[Group, ...]:
        """Newest first."""
        return self.layout.groups

    def find(
        self, space: int, key_hash: int, name: bytes, use: bool
    ) -> tuple[Group | None, Record | None]:
        """The key's newest record, even a tombstone, and its group.

        A group without a record has lost a page that may have held the newest.
        """
        holed = None
        for group, number in self.layout.candidates(key_hash):
            if holed and group is not holed:  # Within a group, a key has only one record.
                break
            if (page := group.run.page(self._storage, number)) is None:
                holed = group
            elif found := page.find(space, name):
                record, position = found
                at, bit = divmod(page.ordinal + position, 8)
                if use and (hot := group.hot) and at < len(hot) and not record.flags & TOMBSTONE:
                    hot[at] |= 1 << bit
                return group, record
        return holed, None

    def remaining(self, groups: tuple[Group, ...]) -> tuple[Group, ...]:
        """A group that has lost its regions still hides older versions, until it is the oldest."""
        while groups and not self._is_on_device(groups[-1]):
            groups = groups[:-1]
        return groups

    def adopt(self, groups: tuple[Group, ...]) -> None:
        self.layout.adopt(groups)
        sizes = (len(each.filter) + len(each.fences) + 200 for each in groups)
        self._groups_snapshot_bytes = sum(sizes) + self._expiries_bytes()
        self._owners = {
            region: group
            for group in groups
            for region in group.run.regions
            if self._zmap.get(region)
        }

    def firsts(self, zones: list[list[Region]]) -> list[int]:
        """For each zone, the oldest of our regions in it, or 0."""
        known = self._owners.keys() | self.layout.regions()
        return [min((each.id for each in zone if each.id in known), default=0) for zone in zones]

    def valid_bytes(self, region: Region) -> int:
        group = self._owners.get(region.id)
        return round(group.live_bytes * self._share_of(region, group)) if group else 0

    def forget(self, region: Region) -> bool:
        """True if it was a group's."""
        if group := self._owners.get(region.id):
            share = self._share_of(region, group)
            self._departed["evicted"] += group.shrink(share, share)
        return group is not None

    def expire(self, now_ms: int) -> bool:
        """True if anything has lapsed."""
        due = [each for each in self.groups if each.expiries and each.expiries.is_due(now_ms)]
        for group in due:
            assert group.expiries
            self._departed["expired"] += group.shrink(*group.expiries.lapse(now_ms))
        return bool(due)

    def memory_bytes(self) -> int:
        groups = sum(
            len(each.filter) + len(each.fences) + len(each.hot or b"") + _BYTES_A_GROUP
            for each in self.groups
        )
        regions = len(self._owners) * BYTES_A_REGION
        return groups + regions + self._expiries_bytes() + self.layout.memory_bytes()

    def snapshot_bytes(self) -> int:
        return self._groups_snapshot_bytes + self.layout.snapshot_bytes()

    def _expiries_bytes(self) -> int:
        return sum(each.expiries.memory_bytes for each in self.groups if each.expiries)

    def snapshot(self) -> tuple[list[Any], Section]:
        """The groups' states, and the blobs that go with them."""
        blobs = [blob for group in self.groups for blob in (group.filter, group.fences)]
        return [group.state() for group in self.groups], blobs

    def restored(self, states: list[Any], blobs: Iterator[bytes]) -> list[Group]:
        groups = [Group.restored(state, next(blobs), next(blobs)) for state in states]
        for group in groups:
            if not self._is_on_device(group):
                group.shrink(1, 1)
        return groups

    def _is_on_device(self, group: Group) -> bool:
        return any(map(self._zmap.get, group.run.regions))

    def _share_of(self, region: Region, group: Group) -> float:
        """Of what is left of the group."""
        others = (self._zmap.get(each) for each in group.run.regions if each != region.id)
        return region.length / (region.length + sum(other.length for other in others if other))
