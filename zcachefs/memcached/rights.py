"""What a memcached client may do with a key that is a file, or that Python stored.

The keys that memcached's clients stored are open to all of them. For any other, the client's user
needs what the mount would ask of it. A key that it may not read is a miss.
"""

import os
import stat
from collections.abc import Callable
from functools import cached_property

from zcachefs.cache import Record
from zcachefs.cache.attributes import Attributes, attributes_of, meta_of_mode
from zcachefs.cache.modes import permissions_of
from zcachefs.cache.namespace import Namespace
from zcachefs.syscalls.permissions import User


class Rights:
    """One client's rights. Its user is found out only when a mode has to be checked."""

    def __init__(self, cache: Namespace, identify: Callable[[], User]) -> None:
        self._cache = cache
        self._identify = identify

    @cached_property
    def user(self) -> User:
        return self._identify()

    @property
    def is_owner(self) -> bool:
        return self.user.uid in self._cache.owners

    def allows(self, wanted: int, key: Attributes) -> bool:
        """`wanted` has the bits of `os.access`."""
        if key.is_open or self.is_owner:
            return True
        root, user = self._cache.root.attributes, self.user
        may_enter = user.is_allowed(os.X_OK, root.mode, root.uid, root.gid)
        return may_enter and user.is_allowed(wanted, permissions_of(key), key.uid, key.gid)

    def readable(self, record: Record | None) -> Record | None:
        if record and record.meta and not self.allows(os.R_OK, attributes_of(record.meta)):
            return None
        return record


def in_place_of(old: Attributes, meta: bytes, now_ns: int) -> bytes:
    """Give a new item's meta the mode and the owner of the key that it replaces."""
    new, mode = attributes_of(meta), permissions_of(old)
    if old.is_open or not new.is_open:
        return meta
    if (old.uid, old.gid) == (new.uid, new.gid) and not new.client_flags:
        return meta_of_mode(mode)
    file = Attributes(stat.S_IFREG | mode, old.uid, old.gid, now_ns)
    return file.replace(client_flags=new.client_flags).encode()
