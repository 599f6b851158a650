"""Remove a key. If it was absent, the exit status is 1."""

from argparse import ArgumentParser, Namespace

from zcachefs.cli import keys

EXAMPLE = "zcachefs rm cache.img builds/app.tar"


def configure(parser: ArgumentParser) -> None:
    keys.add_key(parser)


def run(arguments: Namespace) -> int:
    places = keys.places(arguments.target, arguments.key)
    return 0 if sum(directory.delete(name) for directory, name in places) else 1
