"""Evicts directories when there are more than memory, or a checkpoint, has room for.

Empty ones go, least recently used first. Only where too few are empty do others go with their
keys, since a full cache must evict rather than fail. None goes that has a subdirectory, an open
file or a `Hold`, or that is among the last few used.
"""

from collections.abc import Callable

from zcachefs.cache.directories import BYTES_A_DIRECTORY, Folder
from zcachefs.cache.open_files import OpenFiles
from zcachefs.concurrency import blocking
from zcachefs.errors import NoSpaceError
from zcachefs.policies.catalog import END_OF_LISTING
from zcachefs.policies.region.manifests import inode_of

_LEAST_DIRECTORIES = 10_000
_DEVICE_BYTES_A_DIRECTORY = 1024
_XATTR_BYTES_A_DIRECTORY = 200
"""So much of their extended attributes counts as one more."""
_BATCH_SHARE = 1 / 64
"""Of the limit, evicted at a time, since choosing them takes a look at all."""


class Pruning:
    def __init__(self, files: OpenFiles, discard: Callable[[Folder], None]) -> None:
        self._engine = engine = files.engine
        self._tree = engine.tree
        self._keys = files.keys
        self._files = files
        self._discard = discard
        fitting = min(
            engine.run.ram_bytes // BYTES_A_DIRECTORY,
            engine.storage.capacity_bytes // _DEVICE_BYTES_A_DIRECTORY,
        )
        self._limit = max(fitting, _LEAST_DIRECTORIES)
        self.listeners: list[Callable[[Folder, Folder], None]] = []
        """Told of each directory evicted, after its parent; must not block."""

    @property
    def room(self) -> int:
        """How many more can be made before any is evicted."""
        tree = self._tree
        return max(self._limit - len(tree.by_id) - tree.xattr_bytes // _XATTR_BYTES_A_DIRECTORY, 0)

    def make_room(self) -> None:
        """For one more, and then some. Takes the mutex for a directory at a time."""
        if self.room > 1:
            return
        blocking.about_to_block()
        batch = int(self._limit * _BATCH_SHARE)
        folders = sorted(
            self._tree.by_id.values(), key=lambda each: (each.last_use, each.attributes.mtime_ns)
        )
        used_since = max(folders[-batch].last_use, 1)
        wanted = batch
        for only_empty in (True, False):
            for folder in folders:
                if wanted <= 0:
                    return
                wanted -= self._evict_upwards(folder, used_since, only_empty)
        if wanted == batch and not self.room:
            raise NoSpaceError(
                f"directories stay in memory, and {len(folders)} that are in use fill it; "
                "close some, or raise --ram"
            )

    def has_keys(self, folder: Folder) -> bool:
        if self._engine.large.holds_any(folder.space):
            return True
        start = 0
        while start < END_OF_LISTING:
            records, start = self._engine.keys.records(folder.space, start, 16)
            if any(self._keys.resolve(record, False) for record in records):
                return True
        return False

    def _evict_upwards(self, folder: Folder, used_since: int, only_empty: bool) -> int:
        """The directory, and those above it that this leaves empty. Returns how many."""
        count = 0
        while (parent := folder.parent) and self._may_go(folder, used_since):
            if (only_empty or count) and self.has_keys(folder):
                break
            with self._keys.mutex:
                if not self._may_go(folder, used_since) or self._has_open_file(folder):
                    break
                self._discard(folder)
            for listener in self.listeners:
                listener(parent, folder)
            folder, count = parent, count + 1
        return count

    def _may_go(self, folder: Folder, used_since: int) -> bool:
        """A key cannot be written to it without a use or a hold."""
        is_idle = folder.last_use < used_since and folder.id not in self._tree.holds
        return is_idle and not folder.children and not folder.removed

    def _has_open_file(self, folder: Folder) -> bool:
        large = self._engine.large
        linked = (inode_of(head) in large.open_inodes for head in large.heads(folder.space))
        return bool(self._files.names_in(folder.space)) or any(linked)
