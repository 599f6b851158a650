"""Counts the mount's misses: names that were looked up and not found."""

from zcachefs.cache.directories import Folder
from zcachefs.cache.namespace import Namespace

_REMEMBERED = 64


class Misses:
    """The kernel also looks a name up just before it makes it. That one is taken back."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._recent: dict[tuple[int, bytes], None] = {}

    def absent(self, folder: Folder, name: bytes) -> None:
        self._namespace.note_miss(folder, name)
        self._recent[folder.id, name] = None
        if len(self._recent) > _REMEMBERED:
            del self._recent[next(iter(self._recent))]

    def made(self, folder: Folder, name: bytes) -> None:
        if (folder.id, name) in self._recent:
            del self._recent[folder.id, name]
            self._namespace.count_lookups(misses=-1)
