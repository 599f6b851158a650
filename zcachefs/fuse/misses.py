"""Names that were looked up and not found: it counts them, and lets the kernel answer repeats."""

from collections import OrderedDict

from zcachefs.cache.directories import Folder
from zcachefs.cache.namespace import Namespace

_REMEMBERED = 4096


class Misses:
    """The kernel also looks a name up just before it makes it. That one is taken back.

    So it is left a name only at the second miss, or the first would be taken back instead.
    """

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._recent: OrderedDict[tuple[int, bytes], None] = OrderedDict()

    def absent(self, folder: Folder, name: bytes) -> bool:
        """True if it is a repeat."""
        self._namespace.note_miss(folder, name)
        if (folder.id, name) in self._recent:
            return True
        self._recent[folder.id, name] = None
        if len(self._recent) > _REMEMBERED:
            self._recent.popitem(last=False)
        return False

    def made(self, folder: Folder, name: bytes) -> None:
        if (folder.id, name) in self._recent:
            del self._recent[folder.id, name]
            self._namespace.count_lookups(misses=-1)
