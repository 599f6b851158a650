"""Runs the programs that the tests rely on."""

import os
import shutil
import subprocess

import pytest

os.environ["PATH"] += ":/usr/sbin:/sbin"


def need(available, what):
    """Skips the test where `what` is missing; under CI, fails it."""
    if not available:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def need_root():
    need(os.geteuid() == 0, "root")


def tool(name):
    need(shutil.which(name), name)
    return name


def run(program, *arguments, **options):
    command = [tool(str(program)), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", **options)
    assert result.returncode == 0, f"{command}: {result.stdout}{result.stderr}"
    return result.stdout


def shell(script, folder):
    return run("bash", "-euo", "pipefail", "-c", script, cwd=folder)
