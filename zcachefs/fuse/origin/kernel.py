"""What the kernel is told of a node, and for how long it may believe that."""

import mmap
from contextlib import suppress

import pyfuse3
from pyfuse3 import EntryAttributes

from zcachefs.fuse.origin.nodes import NO_PAGES, Node
from zcachefs.fuse.replies import Reply
from zcachefs.fuse.withdrawals import withdraw_attributes

FILE_SECONDS = 1.0
"""At most. A file's node may be dropped after that."""
_DIRECTORY_SECONDS = 300.0
_LEAST_SECONDS = 0.1
"""For attributes. Each use of a name that is not trusted brings them afresh, so this only spares a
second request within one system call."""

_reply = Reply()
_reply.attributes.st_blksize = 1 << 17


def reply_of(node: Node, trusted_seconds: float) -> EntryAttributes:
    """Good until the next call."""
    reply = _reply.of_node(node.id, node.number)
    (
        reply.st_mode,
        reply.st_uid,
        reply.st_gid,
        reply.st_nlink,
        reply.st_rdev,
        reply.st_size,
        reply.st_mtime_ns,
        reply.st_ctime_ns,
        reply.st_atime_ns,
        _,
        _,
    ) = node.status
    node.told_bytes = node.status.size_bytes
    reply.st_blocks = (node.told_bytes + 511) // 512
    seconds = _DIRECTORY_SECONDS if node.is_directory else FILE_SECONDS
    reply.entry_timeout = seconds = min(seconds, trusted_seconds)
    reply.attr_timeout = 0 if node.was_linked else max(seconds, _LEAST_SECONDS)
    return reply


def catch_up(node: Node) -> None:
    """At an open. The kernel ignores a reply that crosses another, and could cut a read short."""
    if node.has_changed:
        node.has_changed = False
        withdraw_attributes(node.id)


def keeps_pages(node: Node) -> bool:
    """At an open. Otherwise the kernel must drop what it has of the file."""
    had, node.pages = node.pages, node.tag
    keeps, opened = had == NO_PAGES or had == node.tag != 0, node.opened
    if keeps and opened and opened.contents and opened.users == 1:
        with suppress(OSError):  # This saves the first read its trip.
            pyfuse3.notify_store(node.id, 0, opened.contents)  # type: ignore[arg-type]
    return keeps


def would_pad(node: Node, offset: int, wanted_bytes: int, found_bytes: int) -> bool:
    """Whether an answer could leave zeros in the kernel's pages, of a file that has shrunk.

    It takes the new size from only one of the short reads that it has in flight, and pads the
    others. A read ahead that fails is repeated a page at a time, once the reader is there. So
    pages are in flight together only for several readers, and then only the last page is answered:
    an empty one would give a size that is too large.
    """
    if found_bytes == wanted_bytes or offset + found_bytes >= node.told_bytes:
        return False
    is_shared = node.opened is not None and node.opened.handles > 1 and not node.is_being_written
    return wanted_bytes > mmap.PAGESIZE or (is_shared and not found_bytes)
