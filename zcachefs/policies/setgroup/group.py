"""A set-group on the device."""

from typing import Any

from zcachefs.policies.small.expiries import Expiries
from zcachefs.policies.small.runs import Run


class Group:
    def __init__(
        self,
        run: Run,
        objects: int,
        live_bytes: int,
        record_count: int,
        its_filter: bytes,
        fences: bytes = b"",
        set_count: int = 0,
        born: int = 0,
    ) -> None:
        self.run = run
        self.objects = objects
        """Less those superseded or expired, and those whose regions have gone. See `Census`."""
        self.live_bytes = live_bytes
        self.record_count = record_count
        self.filter = its_filter
        """Under `sets`, until it is in the index pool; and in a packed group of format 1."""
        self.fences = fences
        self.set_count = set_count
        self.born = born
        """It holds no version that was superseded before this sequence number."""
        self.hot: bytearray | None = None
        """A bit a record, while it is among the oldest."""
        self.harvested = False
        self.expiries: Expiries | None = None
        self.watched = 0

    def shrink(self, share_of_objects: float, share_of_bytes: float) -> int:
        """Returns the number of objects that no longer count."""
        lost = round(self.objects * share_of_objects)
        self.objects -= lost
        self.live_bytes -= round(self.live_bytes * share_of_bytes)
        return lost

    def state(self) -> list[Any]:
        numbers = self.objects, self.live_bytes, self.record_count, self.set_count, self.born
        return [self.run.state(), *numbers, *(self.expiries.state() if self.expiries else ())]

    @classmethod
    def restored(cls, state: list[Any], its_filter: bytes, fences: bytes) -> "Group":
        objects, live_bytes, count, set_count, born = map(int, state[1:6])
        run = Run.restored(state[0])
        group = cls(run, objects, live_bytes, count, its_filter, fences, set_count, born)
        group.expiries = Expiries.restored(state[6:]) if state[6:] else None
        return group
