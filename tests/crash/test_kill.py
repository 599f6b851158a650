"""Real `kill -9` of a busy mount. `--full` makes 100 for each policy variant."""

import os
import subprocess
import sys
from contextlib import suppress
from random import Random

import pytest

from tests.fuse.origin.trees import survey
from tests.rig import variants_by
from tests.running import zcachefs

# Serial n writes or deletes key n % 23, and reads another. It says each serial that it has finished
# after an fsync, and the last of all when the mount fails.
WRITER = """
import os, sys
from contextlib import suppress
folder, serial = sys.argv[1], int(sys.argv[2])
try:
    while True:
        serial += 1
        path = f"{folder}/key{serial % 23}"
        with suppress(FileNotFoundError), open(f"{folder}/key{serial % 19}", "rb") as file:
            file.read()
        if serial % 7 == 0:
            with suppress(FileNotFoundError):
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
    print(serial - 1)
    print(error, file=sys.stderr)
"""


def kill_under_load(mount, rounds):
    """After each kill and start, yields each writer's folder and its last finished serial."""
    random, folders = Random(1), [mount.path / f"writer{number}" for number in range(3)]
    for folder in folders:
        folder.mkdir()
    for round_number in range(rounds):
        command = [sys.executable, "-S", "-c", WRITER]
        writers = [
            subprocess.Popen([*command, folder, f"{round_number}000000"], stdout=subprocess.PIPE)
            for folder in folders
        ]
        for writer in writers:
            for _ in range(random.randrange(5, 15)):
                writer.stdout.readline()
        assert all(each.poll() is None for each in writers), f"a writer failed: {mount.log}"
        mount.kill()
        finished = []
        for writer in writers:
            with writer:
                finished.append(int(writer.stdout.read().split()[-1]))
        zcachefs("check", mount.device)
        mount.start()
        yield zip(folders, finished, strict=True)


def verify(folder, finished):
    """Returns how many keys are there. Each is its latest version, or the one under way."""
    names = [name for name in os.listdir(folder) if not name.endswith(".new")]
    for name in names:
        value = (folder / name).read_bytes()
        serial = int(value[:9])
        assert value == b"%9d" % serial * [5, 30, 200, 900, 30_000][serial % 5]
        assert name == f"key{serial % 23}"
        assert serial + 23 > finished
    return len(names)


@pytest.mark.sampled
def test_kill_9_under_load_leaves_nothing_stale(services, variant, full):
    kills = kill_under_load(services.mount(*variant.flags, size="32M"), 100 if full else 1)
    assert sum(verify(*writer) for writers in kills for writer in writers) > 10


@pytest.mark.parametrize(("variant", "revalidate"), variants_by(["never"], quick={"region-never"}))
def test_nor_does_it_leave_a_mount_unlike_its_origin(services, variant, revalidate, tmp_path, full):
    (origin := tmp_path / "origin").mkdir()
    flags = *variant.flags, "--origin", origin, f"--revalidate={revalidate}"
    mount = services.mount(*flags, size="32M")
    for _ in kill_under_load(mount, 100 if full else 2):
        assert survey(mount.path) == survey(origin)
    assert mount.ask("stats")["bytes_from_cache"]


def test_a_synchronous_write_is_a_barrier(services):
    mount = services.mount("--sync-interval=0")
    fd = os.open(mount.path / "log", os.O_WRONLY | os.O_CREAT | os.O_SYNC)
    os.write(fd, data := b"x" * 100_000)
    mount.kill()
    with suppress(OSError):
        os.close(fd)
    mount.start()
    assert (mount.path / "log").read_bytes() == data
