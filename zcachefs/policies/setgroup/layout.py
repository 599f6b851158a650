"""What a layout must do with set-groups."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

from zcachefs.policies.records import Record
from zcachefs.policies.setgroup.group import Group
from zcachefs.policies.small.buffers import Batch, Buffers
from zcachefs.policies.small.runs import Run
from zcachefs.policies.small.steps import Steps


class Layout(Protocol):
    groups: tuple[Group, ...]
    """Newest first. Replaced whole, so that readers need no lock."""
    group_bytes: int
    """The most that one takes on the device."""
    batch_share: float
    """Of the buffers, the most that one batch may have."""
    limit_bytes: int
    """Of a batch, what clients may fill."""

    def resize(self, batch_bytes: int, buffer_bytes: int) -> None:
        """For the batches to come, each and together. It is called before any is made."""

    def new_batch(self) -> Batch: ...

    def padding_bytes(self, batch: Batch) -> int:
        """About what writing it now would waste."""

    def batch_for(self, record: Record, buffers: Buffers) -> Batch | None:
        """Where it goes; None when the first batch is to be flushed, or is being. Lock held."""

    def write(self, batch: Batch) -> Steps[Group]: ...

    def rebuild(self, run: Run, visit: Callable[[list[Record]], None]) -> Group:
        """From the pages of a run that was written after the checkpoint, which `visit` sees too.

        The caller counts its objects and their bytes.
        """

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

    def snapshot_bytes(self) -> int: ...

    def snapshot(self) -> tuple[Any, list[bytes]]:
        """A state, and the blobs that go with it."""

    def restore(self, state: Any, blobs: Iterator[bytes]) -> None: ...
