from collections.abc import Callable
from typing import Any, Generic, TypeVar, TypeVarTuple

_Args = TypeVarTuple("_Args")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

class Fiber(Generic[_Result]):
    on_done: Callable[[Fiber[_Result]], object] | None
    """Called by `Scheduler.advance`. It must not raise."""
    @property
    def is_done(self) -> bool: ...
    def result(self) -> _Result:
        """Raises what its call raised. Until it is done, only a fiber of its thread may ask."""

class Scheduler:
    """One thread's fibers. Its methods are for an event loop."""

    requests_fd: int
    """Set while the running task's front gets all its requests from this one; otherwise -1."""
    woken_tasks: int
    """Those whose fibers are done, and that wait for their turn."""
    def attach(self, on_first_read: Callable[[], object]) -> None:
        """From that call on, the loop must `advance` whenever `fd` is readable."""
    def detach(self) -> None:
        """Waits for every fiber."""
    @property
    def is_attached(self) -> bool: ...
    @property
    def fd(self) -> int: ...
    @property
    def read_count(self) -> int:
        """Those that fibers are waiting for."""
    def start(self, function: Callable[..., _Result], arguments: tuple[Any, ...]) -> Fiber[_Result]:
        """Run it under `NO_WAITING` until it ends or reads. That read waits for `advance`."""
    def advance(self, wait: bool = False) -> bool:
        """Send the reads, and go on with the fibers that can. True if it called an `on_done`."""

def scheduler() -> Scheduler: ...
def gather(
    function: Callable[[_Item], _Result],
    items: list[_Item],
    most_fibers: int = 128,
    send_ahead: Callable[[list[_Item]], object] | None = None,
) -> list[_Result]:
    """As `map`, with the reads in flight together. The function must not wait for the mutex.

    `send_ahead` is given the next `most_fibers` items, and sends the reads that it can foresee,
    which then cost no fiber of their own. An error is raised once the calls under way are over.
    """

def is_on_a_loop() -> bool:
    """Whether the caller is a fiber of an event loop, and so may `spawn`."""

def spawn(function: Callable[[*_Args], _Result], *arguments: *_Args) -> Fiber[_Result]:
    """One that goes on whether or not anybody waits for it."""
