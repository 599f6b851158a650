"""Fuzzes each target for a time, guided by coverage, with every compiled module built for ASan."""

import re
import shutil
import subprocess
import sys
import sysconfig
import time
from argparse import ArgumentParser
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from pathlib import Path

from tests.fuzz import sanitizing
from tests.fuzz.targets import TARGETS

_COPY = sanitizing.CHECKOUT / "build" / "fuzz"
_COMPILER = "clang", "-O0", "-gline-tables-only", "-fsanitize=fuzzer-no-link"
_RUNTIME = Path(sysconfig.get_path("platlib"), "asan_with_fuzzer.so")
_FLAGS = (
    *("-max_len=4200", "-len_control=0", "-timeout=120", "-rss_limit_mb=4096"),
    "-keep_seed=1",  # Sound inputs all reach the same code, but each stands in for another part.
    "-entropic_scale_per_exec_time=1",
    *("-detect_leaks=0", "-print_funcs=0", "-print_final_stats=1"),
)


def main():
    parser = ArgumentParser("tests/fuzz/run", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--minutes", type=float, default=10, help="for each (default: 10)")
    parser.add_argument("--jobs", type=int, default=cpu_count(), help="(default: one a core)")
    parser.add_argument("--input", type=Path, help="run one target on this file alone")
    given = parser.parse_args()
    if unknown := {*given.targets} - {*TARGETS}:
        parser.error(f"there is no target {unknown.pop()}")
    if given.input and len(given.targets) != 1:
        parser.error("--input needs its target")
    print(f"building in {_COPY}", flush=True)
    sanitizing.copy_checkout(_COPY)
    sanitizing.rebuild(_COPY, sanitizing.compiled_modules(), _COMPILER, given.jobs)
    if given.input:
        return _run(*given.targets, None, given.input.resolve())
    print(f"{'target':18}{'seconds':>8}{'inputs':>10}{'a second':>10}{'edges':>8}", flush=True)
    with ThreadPoolExecutor(given.jobs) as threads:
        runs = [threads.submit(_fuzz, name, given.minutes) for name in given.targets or TARGETS]
    return not all(each.result() for each in runs)


def _fuzz(name, minutes):
    work, started = _COPY / "runs" / name, time.monotonic()
    work.mkdir(parents=True, exist_ok=True)
    flags = f"-max_total_time={max(round(60 * minutes), 1)}", f"-artifact_prefix={work}/"
    with open(work / "log", "w+", errors="replace") as log:
        code = _run(name, log, *flags, work / "corpus")
        log.seek(0)
        text = log.read()

    def last(pattern, default=0):
        return [default, *re.findall(pattern, text)][-1]

    inputs = int(last(r"number_of_executed_units: (\d+)"))
    seconds = int(last(r"runs in (\d+) second", time.monotonic() - started))
    row = f"{name:18}{seconds:8}{inputs:10}{inputs / max(seconds, 1):10.0f}"
    row += "{:>8}".format(last(r" cov: (\d+)"))
    if code:
        row += f"  FAILED: see {work / 'log'}"
    if kept := last(r"Test unit written to (\S+)"):
        row += f"\n  again: tests/fuzz/run {name} --input {kept}"
    print(row, flush=True)
    return not code


def _run(name, log, *flags):
    work = _COPY / "runs" / name
    for folder in work / "scratch", work / "corpus":
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
    command = sys.executable, "-m", "tests.fuzz.guided", name, work, *_FLAGS, *flags
    environment = sanitizing.environment(_RUNTIME, work / "scratch")
    return subprocess.call(command, cwd=_COPY, env=environment, stdout=log, stderr=log)


if __name__ == "__main__":
    sys.exit(main())
