"""Names that were looked up and not found: it counts them, and lets the kernel answer repeats."""

from collections import OrderedDict

from zcachefs.cache.directories import Folder
from zcachefs.cache.namespace import Namespace

_REMEMBERED = 4096


class Misses:
    """The kernel also looks a name up just before it makes it, and that miss is taken back.

    So it may answer for a name only from the second miss on. Otherwise it would skip that lookup,
    and the real miss before it would be taken back instead.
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
