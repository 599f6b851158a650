"""Prints the man page, which is every command's `--help` in roff.

Usage: .venv/bin/python share/manual.py > share/zcachefs.1
"""

import argparse
import textwrap
from collections.abc import Iterator

from zcachefs import __version__
from zcachefs.cli import COMMANDS, parser_of

HEAD = rf""".\" Made by share/manual.py from each command's --help.
.TH ZCACHEFS 1 "" "zcachefs {__version__}"
.nh
.ad l
.SH NAME
zcachefs \- a flash cache for zoned SSDs, ordinary SSDs and files
.SH SYNOPSIS
.B zcachefs
.I command
.RB [ \-\-help ]
.I arguments
.SH DESCRIPTION
A cache keeps files or keys on flash, and evicts some when it is full.
A read gives the last value written to its key, or a miss.
A clean stop loses nothing, and a crash leaves the cache warm.
.PP
A \fIDEVICE\fR is an image file or a block device, and a \fITARGET\fR is that or a mountpoint.
An \fIorigin\fR is the slow directory or disk that a cache stands in front of.
A \fIzone\fR is the part of a device that is erased at once.
A \fIbarrier\fR makes the overwrites and deletions before it survive a power cut.
.PP
The flags of \fBmount\fR are also the options in
.BR fstab (5)
for the type \fBfuse.zcachefs\fR.
.SH COMMANDS"""

TAIL = r""".SH FILES
.TP
.I $XDG_CACHE_HOME/zcachefs/
The images of mounts that name no device.
.TP
.IR $XDG_RUNTIME_DIR/zcachefs\-* ", " /dev/shm/zcachefs\-*
What a running cache has yet to make durable. After a kill, the next start applies it.
.TP
.I /etc/zcachefs/NAME.toml
The configuration of zcachefs@\fINAME\fR.service, or with no mount, of
zcachefs\-serve@\fINAME\fR.service.
.SH EXIT STATUS
0 on success, 2 for a mistake in the arguments, and 1 for any other failure or a damaged cache.
For \fBget\fR and \fBrm\fR, 1 is a miss and 2 is any failure."""


def escaped(text: str) -> str:
    return r"\&" + text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")


def paragraphs(text: str) -> Iterator[str]:
    """Indented lines stay as they are."""
    yield ".PP"
    for line in text.strip("\n").splitlines():
        if line.startswith(" "):
            yield from (".nf", escaped(line), ".fi")
        else:
            yield escaped(line) if line else ".PP"


def entries(group: argparse._ArgumentGroup) -> Iterator[str]:
    if group.description:
        yield from paragraphs(textwrap.indent(group.description, "  "))
    for action in group._group_actions:
        if action.help != argparse.SUPPRESS and action.dest != "help":
            names = ", ".join(rf"\fB{escaped(name)}\fR" for name in action.option_strings)
            value = rf"\fI{escaped(str(action.metavar))}\fR" if action.metavar else ""
            yield from (".TP", f"{names} {value}".strip(), escaped(action.help or ""))


def page() -> Iterator[str]:
    yield HEAD
    first_in: dict[tuple[str, ...], str] = {}
    for command in COMMANDS:
        parser = parser_of(command)
        usage = " ".join(parser.format_usage().replace("[-h]", "").split()[1:])
        yield from (f".SS {command}", escaped(usage), *paragraphs(parser.description or ""))
        for group in parser._action_groups:
            lines = tuple(entries(group))
            if group in (parser._positionals, parser._optionals):
                yield from lines
                continue
            yield from (".PP", rf"\fI{escaped(group.title or '')}:\fR")
            if first_in.setdefault(lines, command) == command:
                yield from lines
            else:
                yield rf"as for \fB{first_in[lines]}\fR."
        yield from paragraphs(parser.epilog or "")
    yield TAIL


if __name__ == "__main__":
    print("\n".join(page()))
