"""Write a key's value to standard output. A miss is exit status 1, and an error 2."""

import shutil
import sys
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from zcachefs.api.directory import Directory
from zcachefs.cli import keys
from zcachefs.shared.wire import PIECE_BYTES

EXAMPLE = "zcachefs get cache.img builds/app.tar | tar x"


def configure(parser: ArgumentParser) -> None:
    keys.add_key(parser)


def run(arguments: Namespace) -> int:
    *others, (directory, name) = keys.places(arguments.target, arguments.key)
    for top, whole in others:
        # Anyone can store an open key, so it must not stand for a file in someone's directory.
        if top.holds(whole) and not (top.run("is_open", whole) and keys.is_there(directory)):
            directory, name = top, whole
    with suppress(KeyError), Directory(directory).open(name) as value:
        shutil.copyfileobj(value, sys.stdout.buffer, PIECE_BYTES)
        return 0
    return 1
