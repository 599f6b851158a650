"""Remove a key. A miss is exit status 1, and an error 2."""

from argparse import ArgumentParser, Namespace

from zcachefs.api.directory import Directory
from zcachefs.cli import keys

EXAMPLE = "zcachefs rm cache.img builds/app.tar"


def configure(parser: ArgumentParser) -> None:
    keys.add_key(parser)


def run(arguments: Namespace) -> int:
    places = keys.places(arguments.target, arguments.key)
    return 0 if sum(Directory(at).delete(name) for at, name in places) else 1
