"""A set-group on the device, and what a layout must do with it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from zcachefs.policies.records import Record
from zcachefs.policies.setgroup.expiries import Expiries
from zcachefs.policies.small.buffers import Batch, Buffers
from zcachefs.policies.small.runs import Run
from zcachefs.policies.small.steps import Steps


@dataclass(slots=True, eq=False)
class Group:
    run: Run
    objects: int
    """Less those known to be superseded or expired, and those whose regions have gone."""
    live_bytes: int
    record_count: int
    filter: bytes
    """Empty once it is in the index pool."""
    fences: bytes = b""
    set_count: int = 0
    born: int = 0
    """It holds no version that was superseded before this sequence number."""
    hot: bytearray | None = None
    """A bit a record, while it is among the oldest."""
    harvested: bool = False
    expiries: Expiries | None = None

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


class Layout(Protocol):
    groups: tuple[Group, ...]
    """Newest first. Replaced whole, so that readers need no lock."""
    group_bytes: int
    """The most that one takes on the device."""

    def resize(self, batch_bytes: int, capacity_bytes: int) -> None:
        """For the batches to come. It is called before any is made."""

    def new_batch(self) -> Batch: ...

    def padding_bytes(self, batch: Batch) -> int:
        """About what writing it now would waste."""

    def batch_for(self, record: Record, buffers: Buffers) -> Batch | None:
        """Where it goes; None when the first batch is to be flushed, or is being. Lock held."""

    def write(self, batch: Batch) -> Steps[Group]: ...

    def rebuild(self, run: Run, visit: Callable[[list[Record]], None]) -> Group:
        """From the pages of a run that was written after the checkpoint, which `visit` sees too."""

    def adopt(self, groups: tuple[Group, ...]) -> None: ...

    def may_hold(self, key_hash: int) -> bool:
        """Without I/O."""

    def candidates(self, key_hash: int) -> Iterator[tuple[Group, int]]:
        """The pages to look in, newest first."""

    def cool(self, group: Group) -> None: ...

    def has_work(self) -> bool: ...

    def work(self) -> None: ...

    def regions(self) -> Iterator[int]:
        """Those that it has beside the groups'."""

    def memory_bytes(self) -> int:
        """Beside the groups' own."""

    def state(self) -> Any: ...

    def restore(self, state: Any) -> None: ...
