"""One target under libFuzzer, which keeps the inputs that reach new code. `timed` starts this."""

import logging
import os
import sys
from pathlib import Path
from random import Random

import atheris

from tests.fuzz import targets
from tests.fuzz.mutation import mutated


def main(name, work, *flags):
    del os.environ["LD_PRELOAD"]  # Not for the programs that a target runs.
    logging.disable()
    with atheris.instrument_imports(include=["zcachefs"]):
        target = targets.make(name, Path(work, "scratch"))
    for number, seed in enumerate(target.seeds):
        Path(work, "corpus", f"seed-{number}").write_bytes(seed)

    def mutate(data, most_bytes, seed):
        random, kept = Random(seed), target.choice_bytes
        if random.random() < 0.5:
            return (data[:kept] + mutated(data[kept:], random))[:most_bytes]
        return data[:kept] + atheris.Mutate(data[kept:], max(most_bytes - kept, 1))

    def run(data):
        target(data)

    atheris.Setup([name, *flags], run, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
