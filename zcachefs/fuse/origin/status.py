"""What the origin says of a file, and when that can be taken to name its contents."""

import math
import os
import stat
import struct
from typing import NamedTuple

from zcachefs.fuse.filesystem import CHANGING_FLAGS

_SECOND_NS = 10**9
_TICK_NS = 20_000_000
"""Files are stamped by a clock that may lag by two ticks of a kernel at 100 Hz."""
_FORMAT = struct.Struct("<IIIIQQqqqqQ")
STATUS_BYTES = _FORMAT.size
MADE_UP = 1 << 62
"""From here up, a number is not the origin's own, and the same file gets another in each run."""


class Status(NamedTuple):
    mode: int
    uid: int
    gid: int
    links: int
    rdev: int
    size_bytes: int
    mtime_ns: int
    ctime_ns: int
    atime_ns: int
    born_ns: int
    """0 if the origin does not say."""
    number: int
    """Stands for its inode and device, which a network mount may change at any time."""

    @property
    def kind(self) -> int:
        return stat.S_IFMT(self.mode)

    @property
    def version(self) -> tuple[int, ...]:
        """Size, mtime and ctime, and what a real ctime would follow; sshfs has none."""
        return self[:8]

    @property
    def access(self) -> tuple[int, ...]:
        return self[:3]

    @property
    def identity(self) -> tuple[int, ...]:
        return self[9:]

    def permits(self, uid: int, groups: set[int], flags: int) -> bool:
        """An open with those flags."""
        granted = self.mode >> (6 if uid == self.uid else 3 * (self.gid in groups))
        reads, writes = flags & os.O_ACCMODE != os.O_WRONLY, flags & CHANGING_FLAGS
        needed = os.R_OK * reads | os.W_OK * bool(writes)
        return uid == 0 or granted & needed == needed

    def unsettled_ns(self, now_ns: int, known_ns: int) -> int:
        """For how much longer a write could leave both times as they are.

        A time that is ahead of our clock is safe once the version has been known for a grain.
        """
        left_ns = 0
        for time_ns in (self.mtime_ns, self.ctime_ns):
            grain_ns = math.gcd(time_ns, _SECOND_NS)
            grain_ns = _TICK_NS + (2 * _SECOND_NS if grain_ns == _SECOND_NS else grain_ns)
            left_ns = max(left_ns, grain_ns - max(now_ns - time_ns, known_ns))
        return left_ns

    def encode(self) -> bytes:
        return _FORMAT.pack(*self)


def decode_status(data: bytes | memoryview) -> Status:
    return tuple.__new__(Status, _FORMAT.unpack_from(data))
