"""Answers about names that pyfuse3 has no words for."""

import ctypes

from pyfuse3 import EntryAttributes

_UNKNOWN = 1 << 62
"""Added to a number that must not be taken for an inode's."""


class Reply:
    """Attributes whose inode number, which people see, is not the id that the kernel asks by.

    pyfuse3 sets both at once. If it is not laid out as expected, false numbers are shown. Each
    answer is good until the next.
    """

    def __init__(self) -> None:
        self.attributes = EntryAttributes()
        self.attributes.entry_timeout = self.attributes.attr_timeout = 0
        self._node_id = _node_id_of(self.attributes)

    def of_node(self, node_id: int, number: int) -> EntryAttributes:
        if self._node_id is None:
            self.attributes.st_ino = node_id or _UNKNOWN + number % _UNKNOWN
        else:
            self.attributes.st_ino = number
            self._node_id.value = node_id
        return self.attributes

    def of_name(self, mode: int, number: int) -> EntryAttributes:
        """For a listing: the kernel makes no inode of it."""
        self.attributes.st_mode = mode
        return self.of_node(0, number)


def absence(seconds: float) -> EntryAttributes:
    """Lets the kernel answer further lookups of the name."""
    reply = EntryAttributes()
    reply.st_ino, reply.entry_timeout = 0, seconds
    return reply


def _node_id_of(reply: EntryAttributes) -> ctypes.c_uint64 | None:
    field = ctypes.c_uint64.from_address(id(reply) + object.__basicsize__)
    reply.st_ino = _UNKNOWN
    if field.value != _UNKNOWN:
        return None
    field.value = 0
    return field if reply.st_ino == 0 else None
