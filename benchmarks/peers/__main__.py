"""Each front beside its peers, taking turns in the same run. Installs the peers if need be."""

import subprocess
import sys
from importlib.util import find_spec

from benchmarks.harness import chosen, need_programs
from benchmarks.peers import (
    batches,
    engine,
    memcached,
    mount,
    nbd,
    nbd_writes,
    python,
    shared,
    stalled,
)


def install() -> None:
    if missing := [name for name in ("diskcache", "rocksdict") if not find_spec(name)]:
        subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", *missing], check=True)
    need_programs("bindfs", "nbdkit")


if __name__ == "__main__":
    install()
    parts = {
        "python": python.small,
        "shared": shared.compare,
        "batches": batches.compare,
        "large": python.large,
        "files": mount.small,
        "readers": mount.readers,
        "misses": mount.misses,
        "idle": mount.idle,
        "file": mount.large,
        "memcached": memcached.compare,
        "memcached-direct": memcached.direct,
        "nbd": nbd.compare,
        "nbd-direct": nbd.direct,
        "nbd-writes": nbd_writes.compare,
        "nbd-wear": nbd_writes.wear,
        "nbd-holes": nbd_writes.holes,
        "nbd-remote": nbd.remote,
        "stalled": stalled.memory,
        "slow-origin": nbd.slow_origin,
        "gc": engine.during_gc,
        "scale": engine.scale,
        "start": engine.start,
    }
    chosen(parts, __doc__)
