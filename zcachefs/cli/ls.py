"""List a directory: its subdirectories, each with a slash, and then its keys, in no order.

What would not print is escaped, unless the names end in a zero byte.
"""

import os
import sys
from argparse import ArgumentParser, Namespace
from itertools import chain

from zcachefs.api.directory import Directory
from zcachefs.cli import keys
from zcachefs.text.escaping import printable

EXAMPLE = "zcachefs ls cache.img builds"


def configure(parser: ArgumentParser) -> None:
    keys.add_directory(parser)
    parser.add_argument("-0", "--null", action="store_true", help="for xargs -0")


def run(arguments: Namespace) -> None:
    remote = keys.existing(arguments.target, arguments.directory)
    directories = (name + b"/" for name in remote.run("subdirectories") or ())
    for name in chain(directories, Directory(remote)):
        line = name + b"\0" if arguments.null else f"{printable(os.fsdecode(name))}\n".encode()
        sys.stdout.buffer.write(line)
