"""What the kernel is told about files, and how it is made to forget."""

import stat
import threading
import time
from contextlib import suppress
from itertools import islice

import pyfuse3
import trio
from pyfuse3 import EntryAttributes

from zcachefs.cache.attributes import Attributes, Entry
from zcachefs.cache.directories import Folder
from zcachefs.cache.namespace import Namespace
from zcachefs.fuse.inodes import FIRST_FILE, Inode, Inodes, Key
from zcachefs.fuse.replies import Reply, absence
from zcachefs.fuse.withdrawals import Withdrawals, withdraw_attributes

_DIRECTORY_SECONDS = 300
_FILE_SECONDS = 1.0
"""For its name and its attributes."""
_LATE_SECONDS = 0.5
"""A timeout starts only when the thread that asked wakes up, and a request takes time to come."""
_CLOCK_TICK_SECONDS = 0.02
"""The kernel rounds timeouts up."""
_MOST_INODES = 40_000
_MOST_ABSENT = 8192
_MOST_PREFILLED_BYTES = 1 << 15
_TRIM_BATCH = 512
_PAUSE_SECONDS = 0.001


class KernelCache:
    """Makes the replies that the kernel caches, and takes them back when they stop being true.

    Taking attributes back needs no lock in the kernel, so any thread does it at once. Names are
    left to `Withdrawals`.
    """

    def __init__(self, namespace: Namespace, inodes: Inodes) -> None:
        self._namespace = namespace
        self._inodes = inodes
        self._chunk_bytes = namespace.chunk_bytes
        self._trusted: set[int] = set()
        self._trusted_before: set[int] = set()
        """Between them, every file whose attributes the kernel may still believe."""
        self._rotate_at = 0.0
        self._absent: dict[Key, float] = {}
        """Until when the kernel may say so without asking."""
        self._sweep_at = 0.0
        self.withdrawals = Withdrawals()
        self.catch_up = self.withdrawals.catch_up
        self._trim_credit = 0
        self._name_only = Reply()
        self._lock = threading.Lock()
        self._running = False

    def start(self) -> None:
        self._running = True
        self.withdrawals.start()
        self._namespace.eviction_listeners.append(self._distrust_all)
        self._namespace.change_listeners.append(self)
        self._namespace.pruning.listeners.append(self._pruned)

    def stop(self) -> None:
        """Requests must still be answered meanwhile."""
        with self._lock:
            self._running = False
        self.withdrawals.stop()

    def of_folder(self, folder: Folder) -> EntryAttributes:
        reply = self._reply(folder.id, folder.attributes, 4096)
        reply.st_nlink = 0 if folder.removed else 2 + len(folder.children)
        reply.entry_timeout = reply.attr_timeout = _DIRECTORY_SECONDS
        return reply

    def of_file(self, inode: Inode, entry: Entry, trusts: bool = False) -> EntryAttributes:
        """With `trusts`, the kernel may follow the inode's name without asking."""
        reply = self._reply(inode.number, entry.attributes, entry.size_bytes)
        reply.st_nlink = entry.links
        timeout, now = _FILE_SECONDS, time.monotonic()
        if entry.expires_ms:
            left = (entry.expires_ms - self._namespace.now_ms()) / 1000
            timeout = max(min(timeout, left - _CLOCK_TICK_SECONDS), 0)
        reply.attr_timeout = 0 if self._is_behind else timeout
        reply.entry_timeout = timeout * trusts
        if trusts:
            inode.trusted_until = now + _FILE_SECONDS + _LATE_SECONDS
        if now > self._rotate_at:
            self._trusted_before, self._trusted = self._trusted, set()
            self._rotate_at = now + _FILE_SECONDS + _CLOCK_TICK_SECONDS
        self._trusted.add(inode.number)
        return reply

    def of_absent(self, key: Key) -> EntryAttributes | None:
        """Lets the kernel answer further misses. None if it has enough of those."""
        absent, now = self._absent, time.monotonic()
        if now > self._sweep_at:
            self._sweep_at = now + _FILE_SECONDS
            for each, until in absent.copy().items():
                if until < now:
                    absent.pop(each, None)
        if len(absent) >= _MOST_ABSENT:
            return None
        absent[key] = now + _FILE_SECONDS + _LATE_SECONDS
        return absence(_FILE_SECONDS)

    def of_name(self, entry: Entry) -> EntryAttributes:
        """For a listing, and good until the next call: the kernel keeps nothing of it."""
        attributes = entry.attributes
        return self._name_only.of_name(attributes.mode, FIRST_FILE + attributes.number)

    def prefill(self, inode: Inode) -> None:
        """At an open, hand the kernel a small file's contents, which saves the first read its trip.

        Only for its sole holder: another's read could have locked a page, and be waiting for us.
        """
        if inode.holds == 1 and inode.file and not inode.is_prefilled:
            inode.is_prefilled = True
            if contents := inode.file.in_memory(_MOST_PREFILLED_BYTES):
                with suppress(OSError):  # Then it will ask.
                    pyfuse3.notify_store(inode.number, 0, contents)

    @property
    def is_crowded(self) -> bool:
        return len(self._inodes) >= _MOST_INODES

    @property
    def _is_behind(self) -> bool:
        return self.withdrawals.surplus_count > 2 * _TRIM_BATCH

    def trim(self) -> None:
        """Call for each new inode. The kernel keeps names until it is short of memory itself."""
        if not self.is_crowded:
            return
        self._trim_credit += 2
        if self._trim_credit >= _TRIM_BATCH and self.withdrawals.surplus_count < _MOST_INODES:
            self._trim_credit = 0
            for inode in list(islice(self._inodes, _TRIM_BATCH)):
                keys = self._inodes.retire(inode)
                if not (inode.file and stat.S_ISREG(inode.file.attributes.mode)):
                    self.withdrawals.add_surplus(keys)

    async def keep_pace(self) -> None:
        """For getattr, which locks no directory: a stream of requests that do starves `trim`.

        One follows each change to a directory, and while we are behind, each lookup.
        """
        if self._is_behind:
            await trio.sleep(_PAUSE_SECONDS)

    async def unname(self, inode: Inode) -> None:
        """For a file that has lost its names while open. Returns once the kernel knows."""
        self.distrust(inode.number)
        if inode.is_trusted:
            self.withdrawals.add_wrong(inode.key, inode.trusted_until, inode)
            await self.catch_up()

    def note_change(self, folder: Folder, name: bytes | None) -> bool:
        """Another front has changed that name, or with None all. True if it must `catch_up`.

        Only a file that is open or has links outlasts its name.
        """
        if name is None:
            self._distrust_all()
            named = self._inodes.all_in(folder)
            lasting = (each for each, inode in named if inode.file or inode.last_entry.inode)
            return sum(self.note_change(folder, each) for each in lasting) > 0
        key = folder.id, name
        if name in folder.children:  # Which has changed its count of links.
            self.distrust(folder.id)
        if inode := self._inodes.unname(folder, name):
            self._inodes.unsettle(key)
            self.distrust(inode.number)
            if inode.is_trusted and inode.key == key:
                self.withdrawals.add_wrong(key, inode.trusted_until, inode)
        if (absent_until := self._absent.pop(key, 0)) > time.monotonic():
            self.withdrawals.add_wrong(key, absent_until)
        return key in self.withdrawals.awaited

    def distrust(self, number: int) -> bool:
        """False if there is no kernel to tell."""
        with self._lock:
            return self._running and withdraw_attributes(number)

    def _reply(self, number: int, attributes: Attributes, size_bytes: int) -> EntryAttributes:
        reply = EntryAttributes()
        reply.st_ino = number
        reply.st_mode = attributes.mode
        reply.st_uid = attributes.uid
        reply.st_gid = attributes.gid
        reply.st_size = size_bytes
        reply.st_blksize = self._chunk_bytes
        reply.st_blocks = (size_bytes + 511) // 512
        reply.st_rdev = attributes.rdev
        reply.st_atime_ns = attributes.atime_ns
        reply.st_mtime_ns = attributes.mtime_ns
        reply.st_ctime_ns = attributes.ctime_ns
        return reply

    def _distrust_all(self) -> None:
        """Cheaper than finding out which files went, which would take a read for each."""
        for numbers in (self._trusted_before, self._trusted):
            for number in list(numbers):
                numbers.discard(number)
                if not self.distrust(number):
                    return

    def _pruned(self, parent: Folder, folder: Folder) -> None:
        self.distrust(folder.id)
        self.withdrawals.add_wrong((parent.id, folder.name))
