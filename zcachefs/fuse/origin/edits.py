"""Changing the origin. Every method may hang; failures are the origin's own `OSError`.

A service that runs as root finds a place as itself, and changes it as the caller. So the origin
applies its own rules, and what is made is the caller's from the first moment.
"""

import errno
import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from zcachefs.errors import posix_error
from zcachefs.fuse.filesystem import CHANGING_FLAGS
from zcachefs.fuse.origin.descriptors import Descriptor, reopened
from zcachefs.fuse.origin.status import Status
from zcachefs.fuse.origin.tree import Opening, Place, Target, Tree
from zcachefs.fuse.privileges import SET_ID, Writer
from zcachefs.syscalls import credentials
from zcachefs.syscalls.files import renameat2


class Edits:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._own = os.geteuid(), os.getegid(), os.getgroups()

    def create(self, place: Place, writer: Writer, flags: int, mode: int) -> Opening:
        """EEXIST for anything that is there."""
        with self._tree.parent_of(place) as parent, self._as(writer):
            flags = _open_flags(flags) | os.O_CREAT | os.O_EXCL
            file = Descriptor(os.open(place[-1], flags, mode, dir_fd=parent))
        return Opening(file, self._given_to(writer, file.fd))

    def open(self, target: Target, writer: Writer, flags: int) -> Opening:
        with self._tree.reaching(target, stat.S_IFREG) as fd, self._as(writer):
            file = Descriptor(os.open(reopened(fd), _open_flags(flags)))
        return Opening(file, self._tree.status_of(file.fd))

    def write(self, file: Descriptor, writer: Writer, offset: int, data: bytes) -> int:
        with self._as(writer):
            return os.pwrite(file.fd, data, offset)

    def make(self, place: Place, writer: Writer, mode: int, rdev: int, target: bytes) -> Status:
        """Anything, by its mode."""
        with self._tree.parent_of(place) as parent, self._as(writer):
            if stat.S_ISDIR(mode):
                os.mkdir(place[-1], stat.S_IMODE(mode), dir_fd=parent)
            elif stat.S_ISLNK(mode):
                os.symlink(target, place[-1], dir_fd=parent)
            else:
                os.mknod(place[-1], mode, rdev, dir_fd=parent)
        with self._tree.reaching(place, stat.S_IFMT(mode)) as fd:
            return self._given_to(writer, fd)

    def link(self, source: Target, kind: int, place: Place, writer: Writer) -> Status:
        with self._tree.reaching(source, kind) as fd, self._tree.parent_of(place) as parent:
            with self._as(writer):
                os.link(reopened(fd), place[-1], dst_dir_fd=parent, follow_symlinks=True)
            return self._tree.status_of(fd)

    def remove(self, place: Place, writer: Writer, is_directory: bool) -> None:
        with self._tree.parent_of(place) as parent, self._as(writer):
            (os.rmdir if is_directory else os.unlink)(place[-1], dir_fd=parent)

    def rename(self, old: Place, new: Place, writer: Writer, flags: int) -> None:
        with (
            self._tree.parent_of(old) as parent,
            self._tree.parent_of(new) as new_parent,
            self._as(writer),
        ):
            renameat2(parent, old[-1], new_parent, new[-1], flags)

    def set_attributes(
        self,
        target: Target,
        kind: int,
        writer: Writer,
        changes: Mapping[str, int],
        own: Descriptor | None,
    ) -> Status:
        """The writer's `own` descriptor may be truncated whatever the mode is by now."""
        with self._tree.reaching(target, kind) as fd:
            path = reopened(fd)
            if "size_bytes" in changes:
                with self._as(writer):
                    os.truncate(own.fd if own else path, changes["size_bytes"])
            if "uid" in changes or "gid" in changes:
                with self._as(writer):
                    os.chown(path, changes.get("uid", -1), changes.get("gid", -1))
            if "mode" in changes:
                self._change_mode(fd, writer, changes["mode"])
            if "atime_ns" in changes or "mtime_ns" in changes:
                self._change_times(fd, writer, changes)
            return self._tree.status_of(fd)

    def set_xattr(
        self, target: Target, kind: int, writer: Writer, name: bytes, value: bytes | None
    ) -> None:
        """None removes it."""
        with self._tree.reaching(target, kind) as fd, self._as(writer):
            if value is None:
                os.removexattr(reopened(fd), name)
            else:
                os.setxattr(reopened(fd), name, value)

    def _change_mode(self, fd: int, writer: Writer, mode: int) -> None:
        """The kernel also asks this for a writer who does not own a setuid file."""
        if stat.S_ISLNK(mode):
            raise posix_error(errno.ENOTSUP)
        try:
            with self._as(writer):
                os.chmod(reopened(fd), stat.S_IMODE(mode))
        except PermissionError:
            had = self._tree.status_of(fd).mode
            if mode & ~had or had & ~mode & ~SET_ID:
                raise
            os.chmod(reopened(fd), stat.S_IMODE(mode))

    def _change_times(self, fd: int, writer: Writer, changes: Mapping[str, int]) -> None:
        """Any writer may set both to now, but pyfuse3 has put a time in the place of that."""
        status = self._tree.status_of(fd)
        times = changes.get("atime_ns", status.atime_ns), changes.get("mtime_ns", status.mtime_ns)
        with self._as(writer):
            try:
                os.utime(reopened(fd), ns=times)
            except PermissionError:
                if changes.get("atime_ns") != changes.get("mtime_ns"):
                    raise
                os.utime(reopened(fd))

    def _given_to(self, writer: Writer, fd: int) -> Status:
        """Some origins make everything their own user's, and may still take a chown."""
        status = self._tree.status_of(fd)
        is_alone = status.links == 1 or status.kind == stat.S_IFDIR
        if self._own[0] == status.uid == 0 and writer.uid and is_alone:
            with suppress(OSError):
                os.chown(reopened(fd), writer.uid, writer.gid if status.gid == self._own[1] else -1)
                return self._tree.status_of(fd)
        return status

    @contextmanager
    def _as(self, writer: Writer) -> Iterator[None]:
        credentials.drop_umask()  # The kernel has applied the caller's.
        if self._own[0] or writer[:2] == self._own[:2]:
            yield
            return
        try:
            credentials.become(writer.uid, writer.gid, writer.groups())
            yield
        finally:
            credentials.become(*self._own)


def _open_flags(flags: int) -> int:
    """A file that can be mapped gets writes anywhere, so only another is left to append."""
    appends = flags & os.O_APPEND if flags & os.O_ACCMODE == os.O_WRONLY else 0
    return flags & CHANGING_FLAGS | appends
