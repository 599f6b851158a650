"""The NBD front beside nbdkit's cache filter, and over a slow origin."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.harness import COMMAND, resident_mib, running, scratch, table
from benchmarks.peers.turns import Round, contest
from zcachefs.units import MIB


def _random_reads(path: Path, *limits: str) -> Round:
    """Each block at most once a pass."""
    command = ["fio", "--name=job", "--ioengine=nbd", f"--uri=nbd+unix:///?socket={path}"]
    command += ["--rw=randread", "--bs=4k", "--iodepth=16", "--output-format=json", *limits]
    output = subprocess.check_output(command)
    reads = json.loads(output[output.index(b"{") :])["jobs"][0]["read"]
    waits = reads["clat_ns"]["percentile"]
    return Round(reads["iops"], waits["50.000000"] / 1000, waits["99.000000"] / 1000)


def _verify(path: Path, origin: Path) -> None:
    command = f"nbdcopy 'nbd+unix:///?socket={path}' - | cmp - {origin}"
    subprocess.run(command, shell=True, check=True)


def compare() -> None:
    def turn(name: str, number: int) -> Round:
        result = _random_reads(folder / name, "--runtime=2", "--time_based")
        return result._replace(resident_mib=resident_mib(pids[name]))

    with scratch() as folder, ExitStack() as stack:
        origin = folder / "origin"
        origin.write_bytes(os.urandom(160 * MIB))
        ours = COMMAND, "serve", folder / "c", "--ram=16M", "--origin", origin, "--read-only"
        theirs = "nbdkit", "-fr", "--filter=cache", "-U", folder / "nbdkit", "file", origin
        commands = {
            "zcachefs": [*ours, f"--nbd=unix:{folder}/zcachefs"],
            "nbdkit": [*theirs, "cache-on-read=true"],
        }
        pids = {
            name: stack.enter_context(running(*command, ready=folder / name)).pid
            for name, command in commands.items()
        }
        for name in commands:
            _random_reads(folder / name)
            _verify(folder / name, origin)
        contest(
            "NBD, warm 4 KiB random reads, depth 16",
            "a second",
            {name: partial(turn, name) for name in commands},
        )


def slow_origin() -> None:
    with scratch() as folder:
        slow, path = folder / "slow", folder / "nbd"
        slow.mkdir()
        with running(sys.executable, "-m", "benchmarks.peers.dictfs", slow, 0.005, ready=slow):
            (slow / "origin").write_bytes(os.urandom(32 * MIB))
            flags = "--ram=2M", "--origin", slow / "origin", "--read-only", f"--nbd=unix:{path}"
            with running(COMMAND, "serve", folder / "c", *flags):
                cold, warm = _random_reads(path), _random_reads(path)
                _verify(path, slow / "origin")
    row = [round(cold.rate), round(warm.rate), warm.rate / cold.rate]
    table(
        "NBD over an origin that takes 5 ms a read, depth 16",
        ["cold a second", "warm", "ratio"],
        [row],
    )
