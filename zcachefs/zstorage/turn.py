"""The turn to write to the device.

One thread at a time is *in charge*: it makes barriers, collects and checkpoints. While it waits for
the device, and between the parts of a long job, it lends the turn. A writer whose buffers are full
can then *borrow* it to write some, so writers wait for none of those jobs.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from zcachefs.concurrency.locks import Lock

FOR_EVER = -1.0


class _FairLock:
    """A lock with a gate before it, so that a busy holder cannot keep a waiter out for ever."""

    def __init__(self) -> None:
        self._gate = Lock()
        self._lock = Lock()
        self.release = self._lock.release
        self.is_wanted = False

    def acquire(self, seconds: float) -> bool:
        if not self._gate.try_acquire(seconds):
            return False
        self.is_wanted = True
        try:
            return self._lock.try_acquire(seconds)
        finally:
            self.is_wanted = False
            self._gate.release()

    @contextmanager
    def held(self, seconds: float) -> Iterator[bool]:
        acquired = self.acquire(seconds)
        try:
            yield acquired
        finally:
            if acquired:
                self.release()


class Turn:
    """The contexts that take it give False if that did not succeed within the time."""

    def __init__(self) -> None:
        self._charge = _FairLock()
        self._turn = _FairLock()
        self._may_lend = False
        self.borrowed = self._turn.held

    @contextmanager
    def in_charge(self, seconds: float = FOR_EVER) -> Iterator[bool]:
        with self._charge.held(seconds) as in_charge:
            if not in_charge:
                yield False
                return
            with self._turn.held(FOR_EVER), self._lending(True):
                yield True

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Does nothing for a borrower, or while it is `kept`."""
        if not self._may_lend:
            yield
            return
        with self._lending(False):
            self._turn.release()
            try:
                yield
            finally:
                self._turn.acquire(FOR_EVER)

    def offer(self) -> None:
        """Lend it to whoever is waiting."""
        if self._turn.is_wanted:
            with self.lent():
                pass

    def kept(self) -> AbstractContextManager[None]:
        """For where no other call of a store may come between."""
        return self._lending(False)

    @contextmanager
    def _lending(self, may_lend: bool) -> Iterator[None]:
        before, self._may_lend = self._may_lend, may_lend
        try:
            yield
        finally:
            self._may_lend = before
