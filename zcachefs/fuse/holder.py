"""Opening and closing inodes: what ties an `Inode` to the cache's `OpenFile`."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from time import monotonic

import trio
from pyfuse3 import FUSEError

from zcachefs.cache.attributes import Entry
from zcachefs.cache.files import OpenFile
from zcachefs.cache.namespace import Namespace, Place
from zcachefs.concurrency.offload import call
from zcachefs.fuse.guard import guarded
from zcachefs.fuse.inodes import FIRST_FILE, UNSETTLED_SECONDS, Inode, Inodes, number_of

_MOST_LEASES = 256
_LEASED_SHARE = 1 / 2
"""The most that all leases pin together, as a share of the largest value."""


class Holder:
    """Keeps inodes' files open, with a *hold* for each handle, request or lease that needs one.

    A request does not say whether it came by a name or by a descriptor. While a name is trusted it
    is taken to have come by that, so the file must not have gone or expired. Otherwise it has a
    descriptor, or has just looked the name up, and any file will do.
    """

    def __init__(self, namespace: Namespace, inodes: Inodes) -> None:
        self._namespace = namespace
        self._inodes = inodes
        self._leases: dict[Inode, tuple[float, int]] = {}
        """When each ends, the soonest first, and the bytes that it pins."""
        self._leased_bytes = 0
        self._for_good: set[Inode] = set()
        self._has_leases = trio.Event()

    async def entry(self, inode: Inode) -> Entry:
        if entry := inode.open_entry:
            return entry
        is_trusted = inode.is_trusted
        entry = await call(self._namespace.stat, *self._place(inode))
        if entry and number_of(entry) == inode.number:
            inode.last_entry = entry
            return entry
        if entry := inode.open_entry:
            return entry
        if is_trusted:
            raise self._gone(inode, 0)
        return Entry(inode.last_entry.size_bytes, inode.last_entry.attributes, links=0)

    async def open(self, inode: Inode, pid: int, *, use: bool) -> OpenFile:
        """For open(2): that others have it open does not keep a replaced or expired file alive."""
        witnesses = inode.witnesses or ()
        file = await self._hold(inode, use, by_name=inode.is_trusted and pid not in witnesses)
        if file is None:
            raise self._gone(inode, pid)
        if inode.witnesses:
            inode.witnesses.discard(pid)
        return file

    def adopt(self, inode: Inode, file: OpenFile) -> None:
        """Counts a hold on a file that the caller has opened, and will `let_go` of."""
        inode.file = file
        inode.holds += 1

    async def let_go(self, inode: Inode) -> None:
        file = inode.file
        assert file is not None
        inode.last_entry = file.entry
        try:
            if inode in self._leases and inode.holds == 2:  # A lease must not put off a commit.
                await call(file.commit)
        finally:
            try:
                await call(file.release)
            finally:
                inode.holds -= 1
                inode.file = inode.file if inode.holds else None

    @asynccontextmanager
    async def holding(self, inode: Inode, pid: int) -> AsyncIterator[OpenFile]:
        if (file := await self._hold(inode)) is None:
            raise self._gone(inode, pid)
        try:
            yield file
        finally:
            await self.let_go(inode)

    @asynccontextmanager
    async def steadying(self, place: Place) -> AsyncIterator[None]:
        """While the file at that place moves, its inode goes on answering."""
        inode = self._inodes.named(*place)
        is_held = inode and await self._hold(inode)
        try:
            yield
        finally:
            if inode and is_held:
                await self.let_go(inode)

    # Leases

    def is_leased(self, inode: Inode) -> bool:
        return inode in self._leases

    async def lease(self, inode: Inode, pid: int) -> None:
        """Takes over a hold, for that thread's lookup."""
        leases, size_bytes = self._leases, inode.last_entry.size_bytes
        is_renewed = self._cancel_lease(inode)
        leases[inode] = monotonic() + UNSETTLED_SECONDS, size_bytes
        self._leased_bytes += size_bytes
        self._witness(inode, pid)
        self._has_leases.set()
        if is_renewed:
            await self._drop(inode)
        most_bytes = _LEASED_SHARE * self._namespace.fitting_value_bytes()
        while len(leases) > (_MOST_LEASES if self._leased_bytes <= most_bytes else 1):
            await self._end_lease(next(iter(leases)))

    async def keep(self, inode: Inode) -> None:
        """Takes over a hold, for a FIFO or the like: the kernel opens it without telling us."""
        if inode in self._for_good:
            await self._drop(inode)
        self._for_good.add(inode)

    async def forget(self, inode: Inode) -> None:
        await self._end_lease(inode)
        if inode in self._for_good:
            self._for_good.remove(inode)
            await self._drop(inode)

    async def end_leases(self) -> None:
        """Each as it runs out. Never returns."""
        while True:
            await self._has_leases.wait()
            self._has_leases = trio.Event()
            while self._leases:
                inode, (ends_at, _) = next(iter(self._leases.items()))
                if (left := ends_at - monotonic()) > 0:
                    await trio.sleep(left)
                else:
                    await self._end_lease(inode)

    def _cancel_lease(self, inode: Inode) -> bool:
        if lease := self._leases.pop(inode, None):
            self._leased_bytes -= lease[1]
        return lease is not None

    async def _end_lease(self, inode: Inode) -> None:
        if self._cancel_lease(inode):
            inode.witnesses = None
            await self._drop(inode)

    async def _drop(self, inode: Inode) -> None:
        """Lets go of a hold that no request is waiting on."""
        with suppress(FUSEError):
            await guarded(self.let_go)(inode)

    async def _hold(
        self, inode: Inode, use: bool = False, by_name: bool = False
    ) -> OpenFile | None:
        file = inode.file
        if by_name or file is None or not await call(self._namespace.reopen, file, use):
            file = await call(self._namespace.open, *self._place(inode), use)
            if file and FIRST_FILE + file.attributes.number != inode.number:
                await call(file.release)
                return None
        if file:
            self.adopt(inode, file)
        return file

    def _place(self, inode: Inode) -> Place:
        if inode.last_entry.inode:
            return self._namespace.place_of(inode.last_entry.inode)
        return inode.folder, inode.name

    def _witness(self, inode: Inode, pid: int) -> None:
        if pid:  # A thread of another namespace has none.
            inode.witnesses = inode.witnesses or set()
            inode.witnesses.add(pid)

    def _gone(self, inode: Inode, pid: int) -> FUSEError:
        """The answer for an inode that was not found where `_place` says."""
        self._inodes.unsettle(inode.key, *(inode.other_names or ()))
        if pid in (inode.witnesses or ()):
            return FUSEError(errno.ENOENT)
        self._witness(inode, pid)
        return FUSEError(errno.ESTALE)
