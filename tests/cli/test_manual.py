"""The man page and the completions say what `--help` says."""

import sys
from argparse import SUPPRESS
from pathlib import Path

import pytest

from tests.running import COMMAND
from tests.tools import run
from zcachefs.cli import COMMANDS, flags, parser_of
from zcachefs.policies.registry import built_in_names

SHARE = Path(__file__).resolve().parents[2] / "share"


def completions(*words):
    script = 'source completions/zcachefs; COMP_WORDS=("$0" "$@"); COMP_CWORD=$#; _zcachefs'
    script += '; printf "%s\\n" "${COMPREPLY[@]}"'
    return run("bash", "-c", script, COMMAND, *words, cwd=SHARE).split()


def test_the_man_page_is_up_to_date():
    made = run(sys.executable, SHARE / "manual.py")
    assert made == (SHARE / "zcachefs.1").read_text(), "see share/manual.py for how to make it"


def test_commands_are_completed():
    assert completions("") == [*COMMANDS, "--help", "--version"]
    assert completions("mount", "--all") == ["--allow-other"]


@pytest.mark.parametrize("command", COMMANDS)
def test_and_exactly_their_flags(command):
    shown = [action for action in parser_of(command)._actions if action.help != SUPPRESS]
    assert sorted(completions(command, "-")) == sorted(
        flag for action in shown for flag in action.option_strings
    )


@pytest.mark.parametrize(
    ("flag", "parse"),
    [
        ("revalidate", flags.revalidate_seconds),
        ("sequential-cutoff", flags.sequential_cutoff_bytes),
        ("socket-mode", flags.socket_mode),
        ("admission", flags.run_options),
    ],
)
def test_and_values_that_are_taken(flag, parse):
    words = completions("mount", f"--{flag}", "")
    assert len({repr(parse({flag: word})) for word in words}) == len(words) > 1


def test_and_the_policies():
    assert sorted(completions("format", "--policy", "")) == sorted(built_in_names())
