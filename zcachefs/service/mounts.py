"""Mountpoints: finding ours, getting a directory ready to be one, and unmounting."""

import errno
import os
import stat
from pathlib import Path

from zcachefs.errors import Error, UsageError, posix_error
from zcachefs.syscalls.mount_table import Mount, mount_table

_CLONE_NEWNS = 0x20000


def mount_at(path: str) -> Mount | None:
    """The topmost mount on exactly that real path."""
    return next((each for each in reversed(mount_table()) if each.path == path), None)


def our_mount_over(path: str) -> Mount | None:
    for each in (Path(path), *Path(path).parents):
        if mount := mount_at(str(each)):
            return mount if mount.is_ours else None
    return None


def enter_namespace(name: str) -> None:
    """A mount namespace, by its file or a process's id. Before there is a second thread."""
    import ctypes

    try:
        with open(f"/proc/{name}/ns/mnt" if name.isdecimal() else name, "rb") as file:
            if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNS):
                raise posix_error(ctypes.get_errno())
    except OSError as error:
        raise UsageError(f"cannot enter the mount namespace {name}: {error.strerror}") from None


def unmount(path: str, *, lazy: bool = False) -> None:
    import subprocess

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
        advice = "; it needs mode 666, or mount as root" * (error.errno == errno.EACCES)
        raise Error(f"cannot open /dev/fuse: {error.strerror}{advice}") from None
