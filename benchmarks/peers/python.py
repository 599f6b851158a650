"""`Cache` beside diskcache, RocksDB and fio. Each store has a process of its own."""

import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from random import Random
from typing import Any

from crc32c import crc32c

from benchmarks.harness import recache, resident_mib, scratch, uncache
from benchmarks.peers.fio import fio
from benchmarks.peers.turns import ROUNDS, Contender, Round, contest, timed
from zcachefs import Cache
from zcachefs.text.units import MIB

RAM_BYTES = 8 * MIB
KEYS, VALUE_BYTES = 320_000, 256
STORES = ["region", "diskcache", "RocksDB", "setgroup", "hierarchical", "filter", "region, direct"]
BARE = "a dict and a bare file"

_store: dict[str, Any] = {}


class _BareLog:
    """The least that a store on a file must do. It checks, evicts and recovers nothing."""

    def __init__(self, path: str) -> None:
        self._file = open(path, "w+b", MIB)  # noqa: SIM115
        self._fd = self._file.fileno()
        self._places: dict[bytes, int] = {}
        self.flush = self._file.flush

    def set(self, key: bytes, value: bytes) -> None:
        self._places[key] = VALUE_BYTES * len(self._places)
        self._file.write(value)

    def get(self, key: bytes) -> bytes:
        return os.pread(self._fd, VALUE_BYTES, self._places[key])


def _open(name: str, folder: Path) -> None:
    path = str(folder / name)
    _store.update(path=folder / name)
    if name == "diskcache":
        import diskcache

        cache = diskcache.Cache(path, sqlite_cache_size=RAM_BYTES // 4096)
        _store.update(set=cache.set, get=cache.get)
    elif name == "RocksDB":
        import rocksdict

        options, table = rocksdict.Options(raw_mode=True), rocksdict.BlockBasedOptions()
        options.set_write_buffer_size(RAM_BYTES // 4)
        table.set_block_cache(rocksdict.Cache(RAM_BYTES // 2))
        table.set_bloom_filter(10, False)
        options.set_block_based_table_factory(table)
        database = rocksdict.Rdict(path, options)
        _store.update(set=database.put, get=database.get)
    elif name == BARE:
        log = _BareLog(path)
        _store.update(set=log.set, get=log.get, flush=log.flush)
    else:
        policy = name.partition(",")[0]
        ours = Cache(path, size="256M", ram=RAM_BYTES, policy=policy, direct="direct" in name)
        _store.update(set=ours.set, get=ours.get)


def pairs_of(numbers: range | list[int]) -> list[tuple[bytes, bytes]]:
    return [(b"key:%012d" % number, Random(number).randbytes(VALUE_BYTES)) for number in numbers]


def _set(number: int) -> Round:
    pairs, store = pairs_of(range(number, KEYS, ROUNDS)), _store["set"]
    return timed(lambda at: store(*pairs[at]), range(len(pairs)))._replace(
        resident_mib=resident_mib(os.getpid())
    )


def _get(number: int) -> Round:
    pairs, get = pairs_of(Random(number).sample(range(KEYS), 30_000)), _store["get"]
    keys, values = [key for key, _ in pairs], list[bytes | None]()
    if flush := _store.get("flush"):
        flush()
    recache(_store["path"])
    result = timed(lambda at: values.append(get(keys[at])), range(len(keys)))
    assert all(got in (None, value) for got, (_, value) in zip(values, pairs, strict=True))
    assert values.count(None) < len(values) / 100
    return result._replace(resident_mib=resident_mib(os.getpid()))


def _remotely(pool: ProcessPoolExecutor, work: Callable[[int], Round], number: int) -> Round:
    return pool.submit(work, number).result()


def small() -> None:
    with scratch() as folder, ExitStack() as stack:
        pools = {
            name: stack.enter_context(
                ProcessPoolExecutor(1, get_context("spawn"), _open, (name, folder))
            )
            for name in (*STORES, BARE)
        }
        for title, work in (
            ("set", _set),
            ("get, from the page cache", _get),
        ):
            contenders = {name: partial(_remotely, pool, work) for name, pool in pools.items()}
            contest(f"Python, 256 B {title}", "a second", contenders)


def large() -> None:
    for direct in (False, True):
        _large(direct)


def _large(direct: bool) -> None:
    count, noise = 256, os.urandom(MIB + 256)
    values = [noise[number:][:MIB] for number in range(count)]

    def peer(mode: str, number: int) -> Round:
        return fio(
            *(f"--filename={folder}/fio{number}", f"--rw={mode}", "--bs=1M", f"--size={count}M"),
            *("--end_fsync=1", "--fallocate=none", f"--direct={direct:d}"),
        )

    def write(number: int) -> Round:
        def one(at: int) -> None:
            cache.set(b"%d.%d" % (number, at), values[at])
            if at == count * 9 // 10 - 1:
                cache.sync()

        result = timed(one, range(count))
        cache.sync()  # Or the rest would be written in fio's time.
        return result

    def read(number: int) -> Round:
        def one(at: int) -> None:
            assert cache.get(b"%d.%d" % (number, at)) == values[at]

        uncache(folder / "c")
        return timed(one, range(count))

    def bare(number: int) -> Round:
        """The least that a get must do, on fio's file. The comparison is the benchmark's."""

        def one(at: int) -> None:
            data = file.read(MIB)
            assert (crc32c(data), data) == expected[at]

        with open(folder / f"fio{number}", "rb", 0) as file:
            expected = [(crc32c(data), data) for data in iter(partial(file.read, MIB), b"")]
            file.seek(0)
            uncache(folder / f"fio{number}")
            return timed(one, range(count))

    how = ", direct I/O" * direct
    with scratch() as folder, Cache(folder / "c", size="2G", ram="16M", direct=direct) as cache:
        writers: dict[str, Contender] = {"region": write, "fio": partial(peer, "write")}
        contest(f"Python, 1 MiB set, synced{how}", "MiB/s", writers)
        readers: dict[str, Contender] = {"region": read, "fio": partial(peer, "read")}
        readers |= {} if direct else {"a bare read and checksum": bare}
        contest(f"Python, 1 MiB get, cold{how}", "MiB/s", readers)
