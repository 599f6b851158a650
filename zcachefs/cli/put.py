"""Store standard input under a key. Until the input has ended, the key keeps its old value."""

import shutil
import sys
from argparse import ArgumentParser, Namespace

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
    with directory.open(name, "wb", arguments.ttl) as value:
        shutil.copyfileobj(sys.stdin.buffer, value, PIECE_BYTES)
        for other, its_name in others:  # Which `get` would find first.
            other.delete(its_name)
