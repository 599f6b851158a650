"""Remove every key of a cache, or of a directory and those below it. The directories stay."""

from argparse import ArgumentParser, Namespace

from zcachefs.api.directory import Directory
from zcachefs.cli import keys

EXAMPLE = "zcachefs clear cache.img builds"


def configure(parser: ArgumentParser) -> None:
    keys.add_directory(parser)


def run(arguments: Namespace) -> None:
    Directory(keys.existing(arguments.target, arguments.directory)).clear()
