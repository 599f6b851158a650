"""Long jobs that can be done a little at a time."""

from collections.abc import Generator
from typing import TypeVar

Result = TypeVar("Result")
Steps = Generator[None, None, Result]
"""A long job, which pauses every millisecond or so."""
PAGES_A_STEP = 32
"""For a job that reads them."""


def finished(steps: Steps[Result]) -> Result:
    try:
        while True:
            next(steps)
    except StopIteration as end:
        result: Result = end.value
        return result
