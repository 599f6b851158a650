"""How much memory this process could ever have."""

import os
import resource
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")


def most_memory_bytes() -> int:
    """The machine's, or less under a cgroup or a limit on the address space."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if (soft := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(soft)
    for file in _limit_files():
        with suppress(OSError, ValueError):  # There is none, or it says "max".
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> list[Path]:
    files = [_CGROUPS / "memory/memory.limit_in_bytes"]  # A container's, under cgroup v1.
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            if line.startswith("0::/"):
                own = Path(line.removeprefix("0::/"))
                files += [_CGROUPS / each / "memory.max" for each in (own, *own.parents)]
    return files
