"""Store standard input under a key. Until the input has ended, the key keeps its old value."""

import os
import shutil
import stat
import sys
from argparse import ArgumentParser, Namespace

from zcachefs.api.directory import Directory
from zcachefs.cli import keys
from zcachefs.errors import UsageError
from zcachefs.shared.wire import PIECE_BYTES

EXAMPLE = "tar c app | zcachefs put cache.img builds/app.tar --ttl 7d"


def configure(parser: ArgumentParser) -> None:
    keys.add_key(parser)
    parser.add_argument("--ttl", metavar="TIME", help="like 90 or 2h (default: the directory's)")


def run(arguments: Namespace) -> None:
    if sys.stdin is None:
        raise UsageError("standard input is closed, and the value is read from it")
    *others, (directory, name) = keys.places(arguments.target, arguments.key)
    if keys.is_there(directory.at((name,))):
        raise UsageError(f"{arguments.key!r} is a directory")
    if stat.S_ISREG((status := os.fstat(0)).st_mode):  # Before anything is evicted for it.
        directory.run("refuse_too_large", max(status.st_size - os.lseek(0, 0, os.SEEK_CUR), 0))
    with Directory(directory).open(name, "wb", arguments.ttl) as value:
        shutil.copyfileobj(sys.stdin.buffer, value, PIECE_BYTES)
    for other, its_name in others:  # Which `get` would find first.
        other.delete(its_name)
