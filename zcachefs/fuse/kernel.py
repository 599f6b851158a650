"""What the kernel is told about files, and how it is made to forget."""

import threading
import time
from contextlib import suppress
from itertools import islice
from queue import SimpleQueue

import pyfuse3
from pyfuse3 import EntryAttributes

from zcachefs.cache.attributes import Attributes
from zcachefs.cache.directories import Folder
from zcachefs.cache.files import Entry
from zcachefs.cache.namespace import Namespace
from zcachefs.fuse.inodes import UNTRACKED, Inode, Inodes, natural_number

_NAME_SECONDS = 300
"""A cached name leads to an inode, which answers for itself."""
_ATTRIBUTE_SECONDS = 1.0
_CLOCK_TICK_SECONDS = 0.02
"""The kernel rounds timeouts up."""
_MOST_INODES = 40_000
_TRIM_BATCH = 512


class KernelCache:
    """Taking attributes back needs no lock in the kernel, so it is done at once, from any thread.

    Taking a name back locks its directory, which a request that we have yet to answer may hold. So
    a thread of its own does that.
    """

    def __init__(self, namespace: Namespace, inodes: Inodes) -> None:
        self._namespace = namespace
        self._inodes = inodes
        self._trusted: set[int] = set()
        self._trusted_before: set[int] = set()
        """Between them, every file whose attributes the kernel may still believe."""
        self._rotate_at = 0.0
        self._names: SimpleQueue[tuple[int, bytes] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._drop_names, name="zcachefs-invalidate")
        self._trim_credit = 0
        self._lock = threading.Lock()
        self._running = False

    def start(self) -> None:
        self._running = True
        self._thread.start()
        self._namespace.eviction_listeners.append(self._distrust_all)
        self._namespace.change_listeners.append(self._changed)
        self._namespace.pruning.listeners.append(self._pruned)

    def stop(self) -> None:
        """Waits for the kernel, which may be waiting for us: requests must still be answered."""
        with self._lock:
            self._running = False
        self._names.put(None)
        self._thread.join()

    def of_folder(self, folder: Folder) -> EntryAttributes:
        reply = self._reply(folder.id, folder.attributes, 4096)
        reply.st_nlink = 0 if folder.removed else 2 + len(folder.children)
        reply.attr_timeout = _NAME_SECONDS
        return reply

    def of_file(self, inode: Inode, entry: Entry) -> EntryAttributes:
        reply = self._reply(inode.number, entry.attributes, entry.size_bytes)
        reply.st_nlink = not inode.unlinked
        timeout = _ATTRIBUTE_SECONDS
        if entry.expires_ms:
            left = (entry.expires_ms - self._namespace.now_ms()) / 1000
            timeout = max(min(timeout, left - _CLOCK_TICK_SECONDS), 0)
        reply.attr_timeout = timeout
        if (now := time.monotonic()) > self._rotate_at:
            self._trusted_before, self._trusted = self._trusted, set()
            self._rotate_at = now + _ATTRIBUTE_SECONDS + _CLOCK_TICK_SECONDS
        self._trusted.add(inode.number)
        return reply

    def of_untracked(self, folder: Folder, name: bytes, entry: Entry) -> EntryAttributes:
        """For a listing only: the kernel must look the name up before it uses it."""
        number = UNTRACKED + natural_number(folder, name)
        reply = self._reply(number, entry.attributes, entry.size_bytes)
        reply.entry_timeout = reply.attr_timeout = 0
        return reply

    @property
    def is_crowded(self) -> bool:
        return len(self._inodes) >= _MOST_INODES

    def trim(self) -> None:
        """Call for each new inode. The kernel keeps names until it is short of memory itself."""
        if not self.is_crowded:
            return
        self._trim_credit += 2
        if self._trim_credit >= _TRIM_BATCH and self._names.qsize() < _MOST_INODES:
            self._trim_credit = 0
            for inode in list(islice(self._inodes, _TRIM_BATCH)):
                self._inodes.keep_longer(inode)
                if not inode.file:
                    self._names.put((inode.folder.id, inode.name))

    def distrust(self, number: int) -> None:
        with self._lock:
            if self._running:
                with suppress(OSError):  # The kernel has forgotten it already.
                    pyfuse3.invalidate_inode(number, attr_only=True)

    def _reply(self, number: int, attributes: Attributes, size_bytes: int) -> EntryAttributes:
        reply = EntryAttributes()
        reply.st_ino = number
        reply.entry_timeout = _NAME_SECONDS
        reply.st_mode = attributes.mode
        reply.st_uid = attributes.uid
        reply.st_gid = attributes.gid
        reply.st_size = size_bytes
        reply.st_blksize = self._namespace.chunk_bytes
        reply.st_blocks = (size_bytes + 511) // 512
        reply.st_atime_ns = reply.st_ctime_ns = reply.st_mtime_ns = attributes.mtime_ns
        return reply

    def _distrust_all(self) -> None:
        """Cheaper than finding out which files went, which would take a read for each."""
        for numbers in (self._trusted_before, self._trusted):
            for number in list(numbers):
                numbers.discard(number)
                self.distrust(number)

    def _changed(self, folder: Folder, name: bytes | None) -> None:
        if name is None:
            self._distrust_all()
        elif inode := self._inodes.named(folder, name):
            self.distrust(inode.number)
            if inode.file:  # It goes on answering for those who have it open.
                self._names.put((folder.id, name))

    def _pruned(self, parent: Folder, folder: Folder) -> None:
        self.distrust(folder.id)
        self._names.put((parent.id, folder.name))

    def _drop_names(self) -> None:
        while (item := self._names.get()) and self._running:
            with suppress(OSError):
                pyfuse3.invalidate_entry(*item)
