"""Each front beside its peers, taking turns in the same run. Installs the peers if need be."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

from benchmarks.harness import chosen
from benchmarks.peers import engine, memcached, mount, nbd, python


def install() -> None:
    if missing := [name for name in ("diskcache", "rocksdict") if not find_spec(name)]:
        subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", *missing], check=True)
    if missing := [name for name in ("bindfs", "nbdkit") if not shutil.which(name)]:
        if os.geteuid():
            raise SystemExit(f"install the peers with: sudo apt-get install {' '.join(missing)}")
        for command in (["update"], ["install", "-y", "--no-install-recommends", *missing]):
            subprocess.run(["apt-get", *command], check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    install()
    parts = {
        "python": python.small,
        "large": python.large,
        "files": mount.small,
        "file": mount.large,
    }
    parts |= {"memcached": memcached.compare, "nbd": nbd.compare, "slow-origin": nbd.slow_origin}
    chosen(parts | {"gc": engine.during_gc, "scale": engine.scale, "start": engine.start}, __doc__)
