"""Finds out who has a device, so that a refusal can name them."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from zcachefs.syscalls.mount_table import mount_table
from zcachefs.zstorage.request_queue import sysfs_directory


def lock_holder(status: os.stat_result) -> str | None:
    """The process with a `flock` on the file."""
    file_id = f"{os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}:{status.st_ino}"
    with suppress(OSError):
        for line in Path("/proc/locks").read_text().splitlines():
            _, kind, _, _, pid, locked, *_ = line.split()
            if kind == "FLOCK" and locked == file_id:
                return f"process {pid} ({Path(f'/proc/{pid}/comm').read_text().strip()})"
    return None


def why_busy(status: os.stat_result) -> str:
    """Why a block device cannot be opened exclusively, as words to follow its path."""
    device = sysfs_directory(status.st_rdev)
    with suppress(OSError):
        for part in [device, *(marker.parent for marker in device.glob("*/partition"))]:
            for use in _uses(part):
                return use if part == device else f"has a partition, {part.name}, that {use}"
    return f"is in use by {lock_holder(status) or 'another process or by the kernel'}"


def loop_device_over(status: os.stat_result) -> str | None:
    """The loop device that a file backs. Its users take no lock on the file."""
    if stat.S_ISREG(status.st_mode):
        for backing in Path("/sys/block").glob("loop*/loop/backing_file"):
            with suppress(OSError):
                if os.path.samestat(status, os.stat(backing.read_bytes().removesuffix(b"\n"))):
                    return f"/dev/{backing.parents[1].name}"
    return None


def _uses(device: Path) -> Iterator[str]:
    number, node = (device / "dev").read_text().strip(), f"/dev/{device.name}"
    for mount in mount_table():
        if number == mount.device or node == mount.source:  # Btrfs shows a number of its own.
            yield f"is mounted on {mount.path}; unmount it first"
    for holder in device.glob("holders/*"):
        yield f"is in use by {holder.name} (LVM, RAID or the like)"
    if node in Path("/proc/swaps").read_text(errors="replace").split():
        yield "is in use as swap"
