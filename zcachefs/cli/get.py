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
    places = [(Directory(at), name) for at, name in keys.places(arguments.target, arguments.key)]
    directory, name = next((each for each in places[:-1] if each[1] in each[0]), places[-1])
    with suppress(KeyError), directory.open(name) as value:
        shutil.copyfileobj(value, sys.stdout.buffer, PIECE_BYTES)
        return 0
    return 1
