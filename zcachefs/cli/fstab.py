"""`-o OPTIONS`, as mount(8) and /etc/fstab give them."""

from collections.abc import Iterable
from typing import Any

from zcachefs.cli import flags
from zcachefs.cli.config import nearest
from zcachefs.errors import UsageError

_FOR_THE_KERNEL = {"exec", "noexec", "nosuid", "nodev", "noatime", "sync", "async", "dirsync"}
# A cache is never mounted with suid or dev, which mount.fuse3 adds of its own accord.
_IGNORED = {
    *("", "rw", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser"),
    *("owner", "group", "comment", "suid", "dev", "atime", "relatime", "strictatime"),
    *("nodiratime", "lazytime", "default_permissions", "diratime", "norelatime", "nostrictatime"),
    *("nolazytime", "iversion", "noiversion", "silent", "loud", "nomand"),
}


def parse_mount_options(lists: Iterable[str], *, sloppy: bool = False) -> dict[str, Any]:
    """As flag values; `config` may be among them, and `kernel` has what is passed on.

    If it is `sloppy`, unknown ones are left out.
    """
    values: dict[str, Any] = {"kernel": []}
    for item in ",".join(lists).split(","):
        key, equals, value = item.strip().partition("=")
        name = "read-only" if key == "ro" else key.replace("_", "-")
        flag = flags.SERVICE.get(name)
        if key in _IGNORED or key.lower().startswith("x-"):
            continue
        if key == "remount":
            raise UsageError("a cache cannot be remounted; unmount it, and mount it again")
        if key in _FOR_THE_KERNEL:
            values["kernel"].append(key)
        elif flag is None and name != "config":
            if not sloppy:
                known = nearest(name, flags.SERVICE)
                raise UsageError(f"there is no mount option {key!r}; did you mean {known!r}?")
        elif bool(equals) == (flag is not None and flag.metavar is None):
            raise UsageError(f"mount option {key} {'takes no' if equals else 'needs a'} value")
        elif name in flags.REPEATED:
            values.setdefault(name, []).append(value)
        else:
            values[name] = value if equals else True
    return values
