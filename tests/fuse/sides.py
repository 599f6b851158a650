"""Seeded calls that two directories must answer alike."""

import ctypes
import errno
import os
import stat
from random import Random

from tests.rig import value_of

NAMES = "a", "b", "c", "d", "e"
SIZES = 0, 9, 3000, 5000, 40_000
XATTRS = "user.one", "user.two"
NOREPLACE, EXCHANGE, AT_CWD = 1, 2, -100
libc = ctypes.CDLL(None, use_errno=True)


def rename(old, new, flags):
    if libc.renameat2(AT_CWD, os.fsencode(old), AT_CWD, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


class Side:
    """Each call draws what it needs from a generator that both sides are given alike."""

    def __init__(self, root):
        self.root = root
        self.held = []

    def path(self, random):
        return os.path.join(self.root, *random.choices(NAMES, k=random.choice([1, 1, 1, 2, 2, 3])))

    def open(self, random):
        extra = random.choice([0, os.O_TRUNC, os.O_APPEND, os.O_EXCL])
        path, flags = self.path(random), os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | extra
        if os.path.lexists(path) and not stat.S_ISREG(os.lstat(path).st_mode):
            return
        self.held.append(os.open(path, flags, 0o640))
        self.write(random, self.held[-1])
        if random.random() < 0.8 or len(self.held) > 4:
            os.close(self.held.pop(random.randrange(len(self.held))))

    def write(self, random, fd=None):
        if fd := fd or (self.held and random.choice(self.held)):
            data = value_of(random.random(), random.choice(SIZES))
            os.pwrite(fd, data, random.choice([0, 0, 7, 9000]))

    def truncate(self, random):
        os.truncate(self.path(random), random.choice(SIZES))

    def rename(self, random):
        rename(self.path(random), self.path(random), random.choice([0, 0, NOREPLACE, EXCHANGE]))

    def exchange(self, random):
        rename(self.path(random), self.path(random), EXCHANGE)

    def link(self, random):
        os.link(self.path(random), self.path(random), follow_symlinks=False)

    def unlink(self, random):
        os.unlink(self.path(random))

    def mkdir(self, random):
        os.mkdir(self.path(random), 0o750)

    def rmdir(self, random):
        os.rmdir(self.path(random))

    def symlink(self, random):
        os.symlink(f"nowhere/{random.random()}", self.path(random))

    def mknod(self, random):
        kinds = [stat.S_IFIFO, stat.S_IFSOCK, *[stat.S_IFCHR] * (os.geteuid() == 0)]
        os.mknod(self.path(random), random.choice(kinds) | 0o600, os.makedev(240, 300))

    def chmod(self, random):
        os.chmod(self.path(random), 0o700 | random.randrange(0o10000))

    def chown(self, random):
        owner = random.randrange(3) if os.geteuid() == 0 else -1
        os.lchown(self.path(random), owner, owner)

    def utime(self, random):
        path, times = self.path(random), (random.randrange(10**18), random.randrange(10**18))
        os.utime(path, ns=times, follow_symlinks=False)
        return os.lstat(path).st_atime_ns, os.lstat(path).st_mtime_ns

    def setxattr(self, random):
        value = value_of(random.random(), random.choice([0, 20, 900]))
        flags = random.choice([0, 0, os.XATTR_CREATE, os.XATTR_REPLACE])
        os.setxattr(self.path(random), random.choice(XATTRS), value, flags, follow_symlinks=False)

    def removexattr(self, random):
        os.removexattr(self.path(random), random.choice(XATTRS), follow_symlinks=False)

    def attempt(self, call, seed):
        try:
            return call(self, Random(seed))
        except OSError as error:
            return errno.errorcode[error.errno]

    def close(self):
        while self.held:
            os.close(self.held.pop())

    def survey(self):
        """The inode number of each path and descriptor, and all else about it."""
        places, numbers, facts = [*self._paths(self.root), *self.held], {}, {}
        for at, place in enumerate(places):
            is_path = isinstance(place, str)
            status, key = os.lstat(place) if is_path else os.fstat(place), at
            if is_path:
                key = os.path.relpath(place, self.root)
            numbers[key] = status.st_ino
            first_name = next(each for each in numbers if numbers[each] == status.st_ino)
            facts[key] = first_name, status.st_mode, status.st_uid, status.st_gid, status.st_rdev
            facts[key] += self._contents(place, status)
        return numbers, facts

    def _paths(self, folder):
        for entry in sorted(os.scandir(folder), key=lambda each: each.name):
            assert entry.inode() == os.lstat(entry.path).st_ino
            yield entry.path
            if entry.is_dir(follow_symlinks=False):
                yield from self._paths(entry.path)

    def _contents(self, place, status):
        if stat.S_ISLNK(status.st_mode):
            return status.st_nlink, os.readlink(place)
        named = [name for name in os.listxattr(place) if name.startswith("user.")]
        extended = {name: os.getxattr(place, name) for name in named}
        if stat.S_ISDIR(status.st_mode):
            return (extended,)
        if not stat.S_ISREG(status.st_mode):
            return (status.st_nlink,)
        with open(place if isinstance(place, str) else f"/proc/self/fd/{place}", "rb") as file:
            return status.st_nlink, status.st_size, file.read(), extended


CALLS = [
    *[Side.open, Side.rename, Side.link, Side.unlink] * 3,
    *[Side.mkdir, Side.rmdir, Side.exchange, Side.setxattr] * 2,
    *[Side.write, Side.truncate, Side.symlink, Side.mknod, Side.chmod, Side.chown, Side.utime],
    Side.removexattr,
]
