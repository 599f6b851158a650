"""Memoized functions in other runs and other processes."""

import os
import sys

import pytest

from tests.tools import run
from zcachefs import Cache

PROGRAM = """
import dataclasses, enum, functools, logging, multiprocessing, sys, threading, typing, zcachefs
cache = zcachefs.Cache(sys.argv[1], shared=True)
log, lock, seen, table = logging.getLogger(__name__), threading.Lock(), [], {}
WORDS = {f"word{number}" for number in range(30)}

class Colour(enum.Enum):
    RED = 1

@dataclasses.dataclass(slots=True)
class Query:
    words: set
    colour: Colour = Colour.RED

class Answer(typing.NamedTuple):
    call: int

def helper(query):
    log.debug("%s", __name__)
    return table.setdefault(len(query.words), query.colour.name in {"a", "b", "c"} | WORDS)

@cache.memoize()
def search(query):
    seen.append(helper(query))
    return Answer(cache.incr("calls", default=0))

def ask(count):
    return search(Query(set(sorted(WORDS)[:count]))).call

def guarding(lock):
    @cache.memoize()
    def guarded():
        with lock:
            return cache.incr("calls", default=0)
    return guarded

guarded = guarding(lock)

powers = cache.memoize(name='powers')(functools.partial(lambda base, n: ask(base**n), 2))

def ask_guarded():
    return guarded()

if __name__ == "__main__":
"""


@pytest.fixture
def run_program(path, tmp_path):
    """Run the program with that main part. The cache is kept open, so its service starts once."""

    def run_it(main, how="script.py", seed=1):
        text = PROGRAM + "".join(f"    {line}\n" for line in main)
        arguments = {"-c": ["-c", text], "-": ["-"]}.get(how, [tmp_path / how])
        if not how.startswith("-"):
            (tmp_path / how).parent.mkdir(exist_ok=True)
            (tmp_path / how).write_text(text)
        environment = os.environ | {"PYTHONHASHSEED": str(seed)}
        output = run(sys.executable, *arguments, path, env=environment, input=text)
        return list(map(int, output.split()))

    with Cache(path, size="16M", shared=True):
        yield run_it


def test_keys_are_the_same_in_every_run_of_one_script(run_program):
    ways = "script.py", "script.py", "another/script.py", "-c", "-"
    calls = [run_program(["print(ask(9))"], how, seed) for seed, how in enumerate(ways)]
    assert calls == [[1], [1], [2], [3], [3]]


def test_workers_share_results_with_their_parent(run_program):
    main = [
        "print(ask(9))",
        "for count, method in enumerate(['fork', 'spawn', 'forkserver']):",
        "    with multiprocessing.get_context(method).Pool(1) as pool:",
        "        print(*pool.map(ask, [9, count]), ask(count))",
        "import joblib",
        "print(*joblib.Parallel(2)(map(joblib.delayed(ask), [9, 5])), ask(5))",
        "print(powers(2), *joblib.Parallel(2)(map(joblib.delayed(powers), [2])))",
    ]
    assert run_program(main) == [1, 1, 2, 2, 1, 3, 3, 1, 4, 4, 1, 5, 5, 6, 6]


def test_results_for_one_run_reach_no_other_run_and_no_forked_child(run_program):
    main = [
        "print(guarded(), guarded())",
        "with multiprocessing.get_context('fork').Pool(1) as pool:",
        "    print(pool.apply(ask_guarded), pool.apply(ask_guarded), guarded())",
    ]
    assert run_program(main) + run_program(main) == [1, 1, 2, 2, 1, 3, 3, 4, 4, 3]
