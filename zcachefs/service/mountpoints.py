"""Which cache a mountpoint stands for, whether it is mounted there now or was last."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from zcachefs.errors import Error, UsageError
from zcachefs.service.client import Client
from zcachefs.service.mounts import our_mount_over
from zcachefs.service.pulse import ServiceFrozen
from zcachefs.syscalls.mount_table import mount_table
from zcachefs.syscalls.state import state_home

_MAGIC = b"zcachefs"


class Named(NamedTuple):
    """A cache, as a path has named it."""

    device: str
    directory: tuple[bytes, ...] = ()
    """The path from the cache's root, if a directory in a mount was named."""
    origin: str | None = None
    """The directory that a stopped cache was mounted in front of."""


def default_image(mountpoint: str) -> str:
    home = os.environ.get("XDG_CACHE_HOME", "")
    home = home if os.path.isabs(home) else os.path.expanduser("~/.cache")
    return os.path.join(home, "zcachefs", f"{_file_name(mountpoint)}.img")


def remember(mountpoint: str, device: str, origin: str | None) -> None:
    """It is a convenience, so a home that cannot be written is no reason not to mount."""
    with suppress(OSError):
        _record(mountpoint).parent.mkdir(0o700, parents=True, exist_ok=True)
        _record(mountpoint).write_text(json.dumps({"device": device, "origin": origin}))


def remembered(mountpoint: str) -> Named | None:
    with suppress(OSError, ValueError, TypeError):
        return Named(**json.loads(_record(mountpoint).read_bytes()))
    return None


def real_path(path: str) -> str:
    """As `os.path.realpath`, but it raises where that would wait for ever on a frozen mount."""
    ours, whole = {each.path: each for each in mount_table() if each.is_ours}, Path(path).absolute()
    for each in reversed((whole, *whole.parents)) if ours else ():
        if mount := ours.get(_path_without_asking(each)):
            if client := Client.of_mount(mount.path, mount.owner):
                with client:
                    _require_life(client)
            break
    return os.path.realpath(path)


def cache_at(path: str, *, may_be_below: bool = False) -> Named:
    """Find the cache that a device or a mountpoint names, or a directory in a running mount.

    With `may_be_below`, the path may also be that of a directory in a stopped one.
    """
    real = real_path(path)
    if os.path.exists(real) and not os.path.isdir(real):
        return Named(real)
    mount = our_mount_over(real)
    if mount and (os.path.isdir(real) or mount.is_dead):
        if not os.path.exists(mount.source):
            raise UsageError(f"the cache on {mount.path} is {mount.source}, which is not there")
        return Named(mount.source, _names(Path(mount.root, os.path.relpath(real, mount.path))))
    top = Path(real)
    while may_be_below and not os.path.exists(top):
        top = top.parent
    if stopped := _last_mounted_on(str(top)):
        return stopped._replace(directory=_names(Path("/", os.path.relpath(real, top))))
    if os.path.isdir(real):
        last = remembered(real)
        hint = f", such as {last.device}, which was last mounted there" if last else ""
        raise UsageError(f"{path} is a directory with no cache mounted on it; name a file{hint}")
    return Named(real)


def device_at(path: str) -> str:
    """Give a mountpoint's device, and any other path as it is, for a command on a whole cache."""
    named = cache_at(path)
    if named.directory:
        raise UsageError(f"{path} is only a directory of a cache; name its mountpoint or device")
    return path if named.device == os.path.realpath(path) else named.device


def _last_mounted_on(directory: str) -> Named | None:
    """None if the directory has been put to another use since, or the device has."""
    named = remembered(directory) or Named(default_image(directory))
    with suppress(OSError):
        if not os.listdir(directory) and _may_be_a_cache(named.device):
            return named._replace(device=os.path.realpath(named.device))
    return None


def _may_be_a_cache(device: str) -> bool:
    """Opening one that we may not read gives the clearer message."""
    with suppress(PermissionError), open(device, "rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC
    return True


def _require_life(client: Client) -> None:
    try:
        client.ask("status")
    except ServiceFrozen:
        raise
    except Error:
        pass  # It has answered, or ended.


def _path_without_asking(path: Path) -> str:
    """Resolve it with no call to the file system that it is the root of. Empty if it is absent."""
    with suppress(OSError):
        fd = os.open(path, os.O_PATH)
        try:
            return os.readlink(f"/proc/self/fd/{fd}")
        finally:
            os.close(fd)
    return ""


def _names(path: Path) -> tuple[bytes, ...]:
    return tuple(map(os.fsencode, path.parts[1:]))


def _file_name(mountpoint: str) -> str:
    import hashlib

    digest = hashlib.sha256(os.fsencode(mountpoint)).hexdigest()[:12]
    return f"{os.path.basename(mountpoint)[:40]}-{digest}"


def _record(mountpoint: str) -> Path:
    return state_home() / "zcachefs-mounts" / f"{_file_name(mountpoint)}.json"
