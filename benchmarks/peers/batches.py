"""`get_many` from the device, beside fio on the same image."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from random import Random

from benchmarks.harness import scratch
from benchmarks.peers.fio import direct_reads
from benchmarks.peers.turns import Contender, Round, contest, timed
from benchmarks.seccomp import forbid_io_uring
from zcachefs import Cache

VALUE_BYTES, KEYS = 2000, 330_000
_DEPTH, _LOOKUPS = 64, 100_000

_NOISE = Random(1).randbytes(KEYS + VALUE_BYTES)


def key_of(number: int) -> bytes:
    return b"key%d" % number


def value_of(number: int) -> bytes:
    return _NOISE[number : number + VALUE_BYTES]


def load(image: Path) -> None:
    with Cache(image, size="2G", ram="64M", direct=True) as cache:
        for number in range(KEYS):
            cache.set(key_of(number), value_of(number))
    os.sync()


def get_many(image: Path, size: int, number: int) -> Round:
    """The last value of each batch is kept, and verified afterwards."""
    random, kept = Random(number), list[bytes]()
    batches = [random.sample(range(KEYS), size) for _ in range(_LOOKUPS // size)]
    keys = [list(map(key_of, batch)) for batch in batches]

    def one(at: int) -> None:
        found = cache.get_many(keys[at])
        assert len(found) == size
        kept.append(found[keys[at][-1]])

    with Cache(image, ram="64M", direct=True) as cache:
        result = timed(one, range(len(batches)), size)
    assert kept == [value_of(batch[-1]) for batch in batches]
    return result


def compare() -> None:
    with scratch() as folder, ProcessPoolExecutor(1, get_context("spawn"), forbid_io_uring) as pool:
        load(folder / "c")
        ours = partial(get_many, folder / "c", _DEPTH)
        contenders: dict[str, Contender] = {
            "get_many": ours,
            "fio, io_uring": lambda _: direct_reads(folder / "c", _DEPTH),
            "get_many, io_uring forbidden": lambda number: pool.submit(ours, number).result(),
        }
        contest("Python, 2,000 B, direct I/O, 64 at a time", "a second", contenders)
