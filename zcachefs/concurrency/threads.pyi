from collections.abc import Callable
from typing import Generic, TypeVar, TypeVarTuple

_Args = TypeVarTuple("_Args")
_Result = TypeVar("_Result")

def on_our_thread() -> bool: ...

class Job(Generic[_Result]):
    def wait(self, seconds: float) -> None: ...
    def result(self) -> _Result:
        """Waits, and raises what the job raised."""

class Threads:
    """Each job gets a thread at once: an idle one, or a new one."""

    def start(self, function: Callable[[*_Args], _Result], *arguments: *_Args) -> Job[_Result]: ...
    def run(self, function: Callable[[*_Args], _Result], *arguments: *_Args) -> _Result: ...
    def call(self, function: Callable[[*_Args], _Result], *arguments: *_Args) -> _Result:
        """Here under `NO_PYTHON`; if it cannot keep to that, again as `run` does."""
    def close(self) -> None:
        """From now on no thread outlasts its job."""

def one_off() -> Threads:
    """For a single job, with which its thread ends."""
