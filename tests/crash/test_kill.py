"""Real `kill -9` of a busy mount. `--full` makes 100 for each policy variant."""

import os
import subprocess
import sys
from contextlib import suppress
from random import Random

import pytest

from tests.running import zcachefs

# Says "BARRIER serial" after each fsync. Serial n writes or deletes key n % KEYS.
WRITER = """
import os, sys
folder, serial = sys.argv[1], int(sys.argv[2])
try:
    while True:
        serial += 1
        path = f"{folder}/key{serial % 23}"
        if serial % 7 == 0:
            if os.path.exists(path):
                os.unlink(path)
            continue
        with open(path + ".new" * (serial % 3 == 0), "wb") as file:
            file.write(b"%9d" % serial * [5, 30, 200, 900, 30_000][serial % 5])
            file.flush()
            if serial % 11 == 0:
                os.fsync(file.fileno())
                print(serial - 1, flush=True)
        if serial % 3 == 0:
            os.rename(path + ".new", path)
except OSError as error:
    print(error, file=sys.stderr)
"""


def verify(folder, barrier):
    """Returns how many keys are there."""
    names = [name for name in os.listdir(folder) if not name.endswith(".new")]
    for name in names:
        value = (folder / name).read_bytes()
        serial = int(value[:9])
        assert value == b"%9d" % serial * [5, 30, 200, 900, 30_000][serial % 5]
        assert name == f"key{serial % 23}"
        assert serial + 23 > barrier
    return len(names)


@pytest.mark.sampled
def test_kill_9_under_load_leaves_nothing_stale(services, variant, full):
    mount, random = services.mount(*variant.flags, size="32M"), Random(1)
    folders = [mount.path / f"writer{number}" for number in range(3)]
    for folder in folders:
        folder.mkdir()
    survivors = 0
    for round_number in range(100 if full else 1):
        command = [sys.executable, "-S", "-c", WRITER]
        writers = [
            subprocess.Popen([*command, folder, f"{round_number}000000"], stdout=subprocess.PIPE)
            for folder in folders
        ]
        said = [
            [writer.stdout.readline() for _ in range(random.randrange(5, 15))] for writer in writers
        ]
        mount.kill()
        assert all(lines[-1] for lines in said), f"a writer failed before the kill: {mount.log}"
        for lines, writer in zip(said, writers, strict=True):
            lines += writer.communicate()[0].split()
        zcachefs("check", mount.device)
        mount.start()
        survivors += sum(
            verify(folder, int(lines[-1])) for folder, lines in zip(folders, said, strict=True)
        )
    assert survivors > 10


def test_a_synchronous_write_is_a_barrier(services):
    mount = services.mount("--sync-interval=0")
    fd = os.open(mount.path / "log", os.O_WRONLY | os.O_CREAT | os.O_SYNC)
    os.write(fd, data := b"x" * 100_000)
    mount.kill()
    with suppress(OSError):
        os.close(fd)
    mount.start()
    assert (mount.path / "log").read_bytes() == data
