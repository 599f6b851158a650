"""What the commands on keys have in common. They join the cache as `shared=True` does."""

import os
from argparse import ArgumentParser

from zcachefs.api.cache import DEFAULTS
from zcachefs.api.directory import path_of
from zcachefs.api.remote import Remote, open_remote
from zcachefs.cli import target
from zcachefs.errors import UsageError
from zcachefs.limits import MAX_NAME_BYTES
from zcachefs.service.mountpoints import cache_at

Place = tuple[Remote, bytes]


def add_key(parser: ArgumentParser) -> None:
    target.add_target(parser)
    parser.add_argument("key", metavar="KEY", help="a name, or a path such as a/b/name")


def add_directory(parser: ArgumentParser) -> None:
    target.add_target(parser)
    parser.add_argument("directory", metavar="DIRECTORY", nargs="?", default="", help="like a/b")


def places(path: str, key: str) -> list[Place]:
    """Where that key may be: whole, as Python or memcached stores one with slashes; or as a path.

    The last is where it is written.
    """
    top, whole = _joined(path), os.fsencode(key)
    *parents, name = names = whole.removeprefix(b"./").split(b"/")
    if name == whole or any(each in (b"", b".", b"..") for each in names):
        return [(top, whole)]
    as_path = top.at(path_of(b"/".join(parents))), name
    return [(top, whole), as_path] if len(whole) <= MAX_NAME_BYTES else [as_path]


def is_there(directory: Remote) -> bool:
    return directory.run("subdirectories") is not None


def existing(path: str, directory: str) -> Remote:
    below = path_of(f"{directory}/".removeprefix("./"))
    remote = _joined(path).at(below)
    if not is_there(remote):
        raise UsageError(f"{path} has no directory {directory!r}")
    return remote


def _joined(path: str) -> Remote:
    """Unlike `Cache`, it makes none."""
    named = cache_at(path, may_be_below=True)
    try:
        is_blank = os.stat(named.device).st_size == 0 and os.path.isfile(named.device)
    except FileNotFoundError:
        is_blank = True
    if is_blank:
        raise UsageError(f"there is no cache at {path}; `zcachefs format` makes one")
    return open_remote(named, DEFAULTS)
