"""Makes the kernel drop names and attributes.

Dropping a name locks its directory, which a request that we have yet to answer may hold. So a
thread of its own does it. A name is either *wrong*, and a front may be waiting for it to go, or
just *surplus*.
"""

import errno
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic

import pyfuse3
import trio

from zcachefs.concurrency.locks import Bell
from zcachefs.fuse.inodes import Inode, Key


@dataclass(slots=True)
class _Wrong:
    key: Key
    inode: Inode | None
    trusted_until: float
    dropped: trio.Event = field(default_factory=trio.Event)


class Withdrawals:
    def __init__(self) -> None:
        self._wrong: deque[_Wrong] = deque()
        self._surplus: deque[Key] = deque()
        self.awaited: dict[Key, _Wrong] = {}
        """The wrong names that the kernel may still have."""
        self._bell = Bell()
        self._is_stopping = False
        self.spared: dict[int, float] = {}
        """Until when a directory keeps its surplus: lookups would queue behind us for its lock."""

    def start(self) -> None:
        loop = trio.lowlevel.current_trio_token()
        self._thread = threading.Thread(target=self._run, args=(loop,), name="zcachefs-invalidate")
        self._thread.start()

    def stop(self) -> None:
        """Waits for the kernel, which may be waiting for us: requests must still be answered."""
        self._is_stopping = True
        self._bell.ring()
        self._thread.join()

    @property
    def surplus_count(self) -> int:
        return len(self._surplus)

    def add_wrong(self, key: Key, trusted_until: float = 0, inode: Inode | None = None) -> None:
        """One that no longer leads where the kernel thinks. From any thread."""
        wrong = self.awaited[key] = _Wrong(key, inode, trusted_until)
        self._wrong.append(wrong)
        self._bell.ring()

    def add_surplus(self, keys: list[Key]) -> None:
        """Only to save memory."""
        self._surplus += keys
        self._bell.ring()

    async def catch_up(self) -> None:
        """Returns once the kernel follows none of the files' names that are wrong by now."""
        for wrong in list(self.awaited.values()):
            with trio.move_on_after(max(wrong.trusted_until - monotonic(), 0)):
                await wrong.dropped.wait()

    def _run(self, loop: trio.lowlevel.TrioToken) -> None:
        while not self._is_stopping:
            if self._wrong:
                self._withdraw((wrong := self._wrong.popleft()).key)
                loop.run_sync_soon(self._note_dropped, wrong)
            elif not self._surplus:
                self._bell.wait()
            elif monotonic() >= self.spared.get((key := self._surplus.popleft())[0], 0):
                self._withdraw(key)

    def _withdraw(self, key: Key) -> None:
        if not _notify(pyfuse3.invalidate_entry, *key):
            self._surplus.clear()

    def _note_dropped(self, wrong: _Wrong) -> None:
        wrong.dropped.set()
        if self.awaited.get(wrong.key) is wrong:
            del self.awaited[wrong.key]
        inode = wrong.inode
        if inode and (inode.key, inode.trusted_until) == (wrong.key, wrong.trusted_until):
            inode.trusted_until = 0


def withdraw_attributes(number: int) -> bool:
    """Takes no lock of a directory, so any thread may. False if the kernel is not connected."""
    return _notify(pyfuse3.invalidate_inode, number, attr_only=True)


def _notify(invalidate: Callable[..., None], *arguments: object, **options: object) -> bool:
    """False if the kernel is not connected. Then send no more: libfuse logs a line for each.

    Any other refusal means that it has forgotten the name or the inode already.
    """
    try:
        invalidate(*arguments, **options)
    except OSError as error:
        return error.errno != errno.EINVAL
    return True
