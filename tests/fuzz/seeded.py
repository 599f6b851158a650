"""A few mutations of each target's seeds, the same in every run: `seeded SCRATCH NAME=COUNT...`"""

import logging
import sys
import tempfile
from pathlib import Path
from random import Random

from tests.fuzz import targets
from tests.fuzz.mutation import mutated

_MOST_SOUND = 25


def fuzz(name, count, scratch):
    target, random = targets.make(name, scratch), Random(0)
    seeds, kept = target.seeds, target.choice_bytes
    sound = random.sample(seeds, min(len(seeds), _MOST_SOUND, count // 4))
    forged = (seed[:kept] + mutated(seed[kept:], random) for seed in random.choices(seeds, k=count))
    for data in *sound, *forged:
        try:
            target(data)
        except BaseException as error:
            error.add_note(f"the input of {name} was {data}")
            raise


if __name__ == "__main__":
    logging.disable()
    for name, _, count in (each.partition("=") for each in sys.argv[2:]):
        fuzz(name, int(count), Path(tempfile.mkdtemp(dir=sys.argv[1])))
