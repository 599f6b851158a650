"""What the kernel says of a block device's request queue: in sysfs, or failing that by ioctl."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.device import PAGE_BYTES
from zcachefs.zstorage.drive import SECTOR_BYTES, Limits, Request, ask, is_zoned, nvme_limits

LARGEST_WRITE_BYTES = MIB
"""Bounds the aligned copy that a direct write needs."""
_FEWEST_SEGMENTS = 32
"""Assumed where sysfs does not say, since no ioctl does."""


def sysfs_directory(device_number: int) -> Path:
    return Path(f"/sys/dev/block/{os.major(device_number)}:{os.minor(device_number)}").resolve()


@dataclass(frozen=True)
class RequestQueue:
    """The defaults suit a file."""

    zoned: bool = False
    block_bytes: int = PAGE_BYTES
    """The smallest write."""
    largest_write_bytes: int = LARGEST_WRITE_BYTES
    schedulers: str = "none"
    """The choices, with the one in use in brackets."""
    limits: Limits | None = None
    """Of a zoned drive, if they can be told."""

    @classmethod
    def of(cls, fd: int) -> "RequestQueue":
        """Of an open block device. Raises `OSError` rather than guess whether it is zoned."""
        told = cls.read(sysfs_directory(os.fstat(fd).st_rdev))
        if told.zoned:
            return told
        if not is_zoned(fd):
            return told if told.block_bytes else cls(block_bytes=ask(fd, Request.BLKSSZGET))
        pages = ask(fd, Request.BLKSECTGET, "H") * SECTOR_BYTES // PAGE_BYTES
        return cls(
            zoned=True,
            block_bytes=ask(fd, Request.BLKPBSZGET),
            largest_write_bytes=max(min(pages, _FEWEST_SEGMENTS), 1) * PAGE_BYTES,
            limits=nvme_limits(fd),
        )

    @classmethod
    def read(cls, device: Path) -> "RequestQueue":
        """`device` is a folder of sysfs."""
        queue = (device.parent if (device / "partition").exists() else device) / "queue"

        def text(name: str) -> str:
            try:
                return (queue / name).read_text().strip()
            except OSError:
                return ""

        def number(name: str) -> int:
            return int(text(name) or 0)

        zoned = text("zoned").startswith("host-")
        limits = [LARGEST_WRITE_BYTES]
        if zoned:  # The kernel would split a longer write, and the parts could pass each other.
            limits += [number("max_sectors_kb") * KIB, number("max_segments") * PAGE_BYTES]
        return cls(
            zoned=zoned,
            block_bytes=max(number("logical_block_size"), number("zone_write_granularity")),
            largest_write_bytes=max(min(filter(None, limits)) // PAGE_BYTES, 1) * PAGE_BYTES,
            schedulers=text("scheduler") or "none",
            limits=Limits(number("max_open_zones"), number("max_active_zones")) if zoned else None,
        )

    def may_reorder_zone_writes(self, kernel_release: str) -> bool:
        """Before Linux 6.10, only mq-deadline keeps a zone's writes in order.

        A stacked device offers no scheduler: the drives beneath it have their own.
        """
        version = tuple(int(part) for part in re.findall(r"\d+", kernel_release)[:2])
        has_choice = self.schedulers != "none"
        return version < (6, 10) and has_choice and "[mq-deadline]" not in self.schedulers
