"""The `zcachefs` command. Each command is a module, loaded only when it is run.

A module's docstring is its help; it has an `EXAMPLE`, `configure(parser)` and `run(arguments)`.
"""

import argparse
import os
import sys
from importlib import import_module
from io import TextIOWrapper
from typing import NoReturn, cast

from zcachefs import __version__
from zcachefs.errors import Error, UsageError
from zcachefs.text.escaping import printable

COMMANDS = {
    "mount": "mount a cache, making it if need be",
    "umount": "unmount, and wait until all is on the device",
    "warm": "fetch files of a mount with --origin ahead of use",
    "serve": "serve memcached or NBD without a mount",
    "get": "print a key's value",
    "put": "store standard input under a key",
    "rm": "remove a key",
    "ls": "list the keys of a directory",
    "clear": "remove all keys, or those of a directory",
    "format": "make an empty cache on a file or device",
    "resize": "grow or shrink a stopped cache, keeping its contents",
    "sync": "make deletions and overwrites so far survive a crash",
    "stats": "show hits, wear and latency",
    "zones": "draw the zones",
    "top": "watch a cache live",
    "check": "verify a stopped cache",
    "replay": "run a trace through the engine, to compare policies and sizes",
    "plan": "work out the policy, DRAM and flash that a load needs",
    "install": "install the systemd units and the mount helper",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`")


def parser_of(command: str) -> Parser:
    module = import_module(f"{__name__}.{command}")
    parser = Parser(
        f"zcachefs {command}",
        description=module.__doc__,
        epilog=f"example:\n  {module.EXAMPLE}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    module.configure(parser)
    parser.set_defaults(run=module.run)
    return parser


def main() -> int:
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115
    cast(TextIOWrapper, sys.stdout).reconfigure(errors="backslashreplace")  # A path is any text.
    try:
        status = _run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 141
    except (Error, OSError) as error:
        print(f"zcachefs: {printable(str(error))}", file=sys.stderr)
        means_a_miss = sys.argv[1:2] in (["get"], ["rm"])  # Their status 1 does.
        return 2 if isinstance(error, UsageError) or means_a_miss else 1
    except KeyboardInterrupt:
        return 130
    return status


def _run(words: list[str]) -> int:
    first = words[0] if words else "--help"
    if first in ("--version", "-V"):
        print(f"zcachefs {__version__}")
        return 0
    if first in ("--help", "-h", "help"):
        if len(words) > 1 and words[1] in COMMANDS:
            return _run([words[1], "--help"])
        print(_overview())
        return 0 if words else 2
    # mount(8) calls its helper with DEVICE DIR -o OPTIONS.
    if first not in COMMANDS and (("/" in first and "-o" in words) or "/mount." in sys.argv[0]):
        return _run(["mount", *words])
    if first not in COMMANDS:
        raise UsageError(f"there is no command {first!r}; the commands are: {', '.join(COMMANDS)}")
    from zcachefs.service.logs import log_to_stderr

    arguments = parser_of(first).parse_intermixed_args(words[1:])
    log_to_stderr()
    return arguments.run(arguments) or 0


def _overview() -> str:
    lines = "".join(f"  {name:9}{summary}\n" for name, summary in COMMANDS.items())
    return (
        "usage: zcachefs COMMAND [--help] ...\n       zcachefs --version\n\n"
        "A flash cache for zoned SSDs, ordinary SSDs and files.\n\n"
        f"commands:\n{lines}\nexample:\n  zcachefs mount ~/cache --size 1G"
    )
