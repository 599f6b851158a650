"""Finding and reading the origin's files. Every method may hang; failures are `OSError`.

A place is reached from the origin's root a name at a time, following no symlink. No directory stays
open between calls, since it could be moved out of the origin.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import NamedTuple

from zcachefs.errors import posix_error, start_error
from zcachefs.fuse.filesystem import USER_XATTRS
from zcachefs.fuse.origin.descriptors import Descriptor, reopened
from zcachefs.fuse.origin.status import MADE_UP, Status
from zcachefs.syscalls.files import AFRESH, AS_KNOWN, AS_STAT, close_path, open_below, statx, syncfs
from zcachefs.syscalls.mount_table import mount_of

Place = tuple[bytes, ...]
"""The names from the root down."""
Target = Place | Descriptor

_DIRECTORY = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
_RENUMBERING = ("fuse", "cifs", "smb")
"""File systems that may give one inode number to another file each time that they are mounted."""


class Opening(NamedTuple):
    file: Descriptor
    status: Status
    contents: bytes | None = None


class Tree:
    def __init__(self, path: str) -> None:
        self.path = path
        try:
            self._root = os.open(path, _DIRECTORY)
            self.identity, kind = _identify(self._root)
            self._salt = int.from_bytes(os.urandom(8))
            self._plain_device = -1 if kind.startswith(_RENUMBERING) else self._device(self._root)
            self.first_status = self._status(self._root, (), AS_STAT)
            self.first_usage = self.usage()
        except OSError as error:
            raise start_error(f"cannot open origin {path}", error) from None

    def reconnect(self) -> bool:
        """True if the origin's file system was mounted again, and is used from now on."""
        with suppress(OSError), _closing(os.open(self.path, _DIRECTORY)) as fd:
            if mount_of(fd) != mount_of(self._root) and _identify(fd)[0] == self.identity:
                os.dup2(fd, self._root, inheritable=False)
                self._salt += 1
                return True
        return False

    def parent_of(self, place: Place) -> AbstractContextManager[int]:
        return self.reaching(place[:-1], stat.S_IFDIR)

    @contextmanager
    def reaching(self, target: Target, kind: int) -> Iterator[int]:
        """A descriptor that may be of O_PATH. ESTALE unless there is a file of that kind."""
        if isinstance(target, Descriptor) or not target:
            yield target.fd if isinstance(target, Descriptor) else self._root
            return
        fd = open_below(self._root, target)
        try:
            if stat.S_IFMT(statx(fd, (), AS_KNOWN)[0]) != kind:
                raise posix_error(errno.ESTALE)
            yield fd
        finally:
            close_path(fd)

    def look(self, place: Place, afresh: bool = False) -> Status | None:
        """None if it is absent."""
        try:
            return self._status(self._root, place, AFRESH if afresh else AS_STAT)
        except FileNotFoundError:
            return None

    def read_link(self, place: Place) -> bytes:
        with self.reaching(place, stat.S_IFLNK) as fd:
            return os.readlink(b"", dir_fd=fd)

    def status_of(self, fd: int, afresh: bool = False) -> Status:
        return self._status(fd, (), AFRESH if afresh else AS_STAT)

    def status_by_now(self, file: Descriptor, afresh: bool = False) -> Status | None:
        """sshfs has none for a file that has lost its name, though it can still be read."""
        try:
            return self.status_of(file.fd, afresh)
        except FileNotFoundError:
            return None

    def open(self, target: Target) -> Opening:
        """A regular file, for reading."""
        file = self._open(target)
        return Opening(file, self.status_of(file.fd, afresh=True))

    def fetch(self, place: Place, known: Status, small_bytes: int) -> Opening:
        """As `open`, with a small file's contents if its version was the same before and after."""
        for is_last in (False, True):
            file = self._open(place)  # Anew, which makes a network mount drop its old pages.
            contents = file.read(0, known.size_bytes) if known.size_bytes <= small_bytes else None
            before, known = known, self.status_of(file.fd, afresh=True)
            if known.version == before.version and len(contents or b"") == known.size_bytes:
                return Opening(file, known, contents)
            if is_last or known.size_bytes > small_bytes:
                break
        return Opening(file, known)

    def read(self, file: Descriptor, offset: int, length: int) -> tuple[bytes, Status | None]:
        """With the file's status after that."""
        return file.read(offset, length), self.status_by_now(file, afresh=True)

    def names(self, place: Place) -> Iterator[tuple[bytes, int, int]]:
        """Each with its kind and number."""
        with self._opening_directory(place) as fd, os.scandir(fd) as entries:
            device = self._device(fd)
            for entry in entries:
                yield os.fsencode(entry.name), _kind_of(entry), self._number(device, entry.inode())

    def xattrs(self, target: Target, kind: int) -> dict[bytes, bytes]:
        found = {}
        with self.reaching(target, kind) as fd:
            try:
                for name in map(os.fsencode, os.listxattr(reopened(fd))):
                    if name.startswith(USER_XATTRS):
                        found[name] = os.getxattr(reopened(fd), name)
            except OSError as error:
                if error.errno != errno.ENOTSUP:
                    raise
        return found

    def usage(self) -> os.statvfs_result:
        return os.statvfs(self._root)

    def sync_directory(self, place: Place) -> None:
        with self._opening_directory(place) as fd:
            os.fsync(fd)

    def sync(self) -> None:
        with self._opening_directory(()) as fd:
            syncfs(fd)

    def _open(self, target: Target) -> Descriptor:
        with self.reaching(target, stat.S_IFREG) as fd:
            return Descriptor(os.open(reopened(fd), os.O_RDONLY))

    @contextmanager
    def _opening_directory(self, place: Place) -> Iterator[int]:
        with (
            self.reaching(place, stat.S_IFDIR) as found,
            _closing(os.open(reopened(found), os.O_RDONLY)) as fd,
        ):
            yield fd

    def _status(self, fd: int, place: Place, how: int) -> Status:
        *facts, inode, device = statx(fd, place, how)
        return Status._make([*facts, self._number(device, inode)])

    def _device(self, fd: int) -> int:
        return statx(fd, (), AS_KNOWN)[-1]

    def _number(self, device: int, inode: int) -> int:
        """A number that is kept on flash must not come up again for another file."""
        if device == self._plain_device:
            return inode
        return MADE_UP + hash((self._salt, device, inode)) % MADE_UP


def _identify(fd: int) -> tuple[str, str]:
    """And its file system's kind. A disk's name may change with each boot, so it is left out."""
    facts, kind = [os.readlink(reopened(fd))], ""
    if mount := mount_of(fd):
        kind = mount.kind
        facts += [kind, mount.root, "" if mount.source.startswith("/dev/") else mount.source]
    return ascii(facts), kind


def _kind_of(entry: os.DirEntry[str]) -> int:
    if entry.is_file(follow_symlinks=False):
        return stat.S_IFREG
    if entry.is_dir(follow_symlinks=False):
        return stat.S_IFDIR
    if entry.is_symlink():
        return stat.S_IFLNK
    with suppress(OSError):
        return stat.S_IFMT(entry.stat(follow_symlinks=False).st_mode)
    return 0


@contextmanager
def _closing(fd: int) -> Iterator[int]:
    try:
        yield fd
    finally:
        os.close(fd)
