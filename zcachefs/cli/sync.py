"""Make a barrier: no crash will bring back what was overwritten or deleted before it."""

from argparse import ArgumentParser, Namespace

from zcachefs.cli import target

EXAMPLE = "zcachefs sync ~/cache"


def configure(parser: ArgumentParser) -> None:
    target.add_target(parser)


def run(arguments: Namespace) -> None:
    target.ask(arguments.target, "sync")
