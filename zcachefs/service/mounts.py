"""The mount table, and getting a directory ready to be mounted on."""

import errno
import os
import re
import stat
import subprocess
from pathlib import Path
from typing import NamedTuple

from zcachefs.errors import Error, UsageError

_KIND = "fuse.zcachefs"


class Mount(NamedTuple):
    path: str
    kind: str
    source: str
    owner: int

    @property
    def is_ours(self) -> bool:
        return self.kind == _KIND

    @property
    def is_dead(self) -> bool:
        """Its process has gone. Unlike stat, statfs is never answered from the kernel's cache."""
        try:
            os.statvfs(self.path)
        except OSError as error:
            return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
        return False


def mount_at(path: str) -> Mount | None:
    """The topmost mount on exactly that real path."""
    found = None
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        fields = [_unescaped(field) for field in line.split(b" ")]
        if fields[4] == path:
            owner = re.search(r"user_id=(\d+)", fields[-1])
            found = Mount(path, fields[-3], fields[-2], int(owner[1]) if owner else 0)
    return found


def our_mount_over(path: str) -> Mount | None:
    for each in (Path(path), *Path(path).parents):
        if mount := mount_at(str(each)):
            return mount if mount.is_ours else None
    return None


def unmount(path: str, *, lazy: bool = False) -> None:
    command = ["fusermount3", "-uz" if lazy else "-u", "--", path]
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except FileNotFoundError:
        raise Error("fusermount3 is missing; install the fuse3 package") from None
    if result.returncode:
        reason = result.stderr.strip().rpartition(": ")[2]
        hint = "; close the files in it, and leave it" if "busy" in reason else ""
        raise Error(f"cannot unmount {path}: {reason}{hint}")


def prepare_mountpoint(path: str, device: str) -> None:
    """Clear a dead mount away, and refuse a place that cannot be mounted on."""
    _require_fuse()
    while (mount := mount_at(path)) and mount.is_ours and mount.is_dead:
        unmount(path, lazy=True)
    if mount:
        raise UsageError(f"mountpoint {path} is busy: {mount.source} is mounted there")
    if Path(device).is_relative_to(path):
        raise UsageError(f"{device} lies inside the mountpoint; put it somewhere else")
    try:
        if not stat.S_ISDIR(os.stat(path).st_mode):
            raise UsageError(f"mountpoint {path} is a file, not a directory")
        if os.listdir(path):
            raise UsageError(f"mountpoint {path} is not empty; the mount would hide its files")
    except FileNotFoundError:
        pass
    except OSError as error:
        raise UsageError(f"cannot use mountpoint {path}: {error.strerror}") from None


def _require_fuse() -> None:
    try:
        if not stat.S_ISCHR(os.stat("/dev/fuse").st_mode):
            raise FileNotFoundError
        os.close(os.open("/dev/fuse", os.O_RDWR))
    except FileNotFoundError:
        raise Error(
            "there is no /dev/fuse; run `modprobe fuse`, or give the container `--device /dev/fuse`"
        ) from None
    except OSError as error:
        raise Error(f"cannot open /dev/fuse: {error.strerror}") from None


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), field))
