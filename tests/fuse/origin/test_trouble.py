"""An origin that hangs or dies, and a cache that fails."""

import os
import resource
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random

import pytest

from tests.fuse.origin.trees import survey
from tests.running import patched, refusal, stats_of, wait_until, zcachefs
from zcachefs.service.mounts import mount_at
from zcachefs.text.units import MIB

IMPATIENT = "import zcachefs.fuse.origin.calls as calls; calls.HUNG_SECONDS = 0.3"


def test_requests_that_hang_hold_up_no_others(stage):
    """More of them than the plain mount has tasks, and than the kernel sends reads ahead."""
    large = stage.put("large", Random(0).randbytes(MIB))
    for number in range(40):
        stage.put(f"hung{number}", bytes(100_000))
    origin, mount = stage.slow(), stage.mount(revalidate="never")
    (mount.path / "large").read_bytes()
    mount.restart()
    fds = [os.open(mount.path / f"hung{number}", os.O_RDONLY) for number in range(40)]
    origin.hangs = 1
    with ThreadPoolExecutor(40) as pool:
        try:
            reads = [pool.submit(os.pread, fd, 10, 0) for fd in fds]
            wait_until(lambda: origin.waiting >= 9)
            assert (mount.path / "large").read_bytes() == large
            (mount.path / "new").mkdir()
            assert not any(read.done() for read in reads)
        finally:
            origin.hangs = 0
    assert {read.result() for read in reads} == {bytes(10)}
    for fd in fds:
        os.close(fd)


@contextmanager
def hanging(origin):
    """Gives what starts a program, and returns once that waits for the mount."""

    def start(*command):
        process = processes.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        status = Path(f"/proc/{process.pid}/stat")
        wait_until(lambda: origin.waiting and status.read_text().split()[2] in "SD")
        return process

    origin.hangs = 1
    with ExitStack() as processes:
        try:
            yield start
        finally:
            origin.hangs = 0


def test_programs_that_wait_for_the_origin_can_be_killed(stage):
    """The second waits for the first."""
    stage.put("hung", b"data")
    origin, mount = stage.slow(), stage.mount(revalidate="never", command=patched(IMPATIENT))
    (mount.path / "hung").stat()
    with hanging(origin) as start:
        for reader in reversed([start("cat", mount.path / "hung") for _ in range(2)]):
            reader.terminate()
            reader.wait(30)


@pytest.mark.parametrize("commands", ["rm folder/hung", "cat folder/hung, mv folder moved"])
def test_a_change_that_hangs_holds_up_no_reader_of_its_directory(stage, commands):
    for name in ("hung", "deep/file"):
        stage.put(f"folder/{name}", b"data")
    origin, mount = stage.slow(trust_ms=100_000), stage.mount(command=patched(IMPATIENT))
    survey(mount.path)
    with hanging(origin) as start:
        for program, *names in map(str.split, commands.split(",")):
            start(program, *(mount.path / name for name in names))
        reader = subprocess.Popen(["grep", "-q", "data", "folder/deep/file"], cwd=mount.path)
        assert reader.wait(30) == 0


@pytest.mark.parametrize("command", ["cat", "mkdir"])
def test_umount_returns_while_the_origin_hangs(stage, command):
    stage.put("warm", b"data")
    origin, mount = stage.slow(), stage.mount(revalidate="never", command=patched(IMPATIENT))
    survey(mount.path) if command == "mkdir" else (mount.path / "warm").read_bytes()
    origin.hangs = 2
    with subprocess.Popen([command, mount.path / "new"], stderr=subprocess.DEVNULL) as waiting:
        try:
            wait_until(lambda: origin.waiting)
            assert stats_of(mount.path)["bytes_from_origin"] == 4
            zcachefs("umount", mount.path, timeout=60)
            assert waiting.wait(30)
            assert not mount_at(str(mount.path))
            assert "stopped cleanly" in zcachefs("check", mount.device)
        finally:
            origin.hangs = 0
    mount.process.wait()
    mount.kill()
    mount.start()
    assert survey(mount.path) == survey(stage.backing)


def test_a_busy_mount_with_a_healthy_origin_stays(stage, open_fd):
    mount = stage.mount()
    open_fd(mount.path)
    assert "busy" in refusal("umount", mount.path)
    assert mount_at(str(mount.path))


def test_an_origin_that_is_mounted_again_is_found_again(stage):
    stage.put("file", b"data")
    stage.slow()
    mount = stage.mount()
    survey(mount.path)
    stage.unmount_slow()
    with pytest.raises(OSError, match="not connected"):
        (mount.path / "file").read_bytes()
    origin = stage.slow()
    reads = origin.reads
    assert (mount.path / "file").read_bytes() == b"data"
    assert origin.reads == reads


@pytest.mark.parametrize("policy", ["region", "setgroup"])
@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_requests_pass_a_failing_device_and_nothing_stale_follows(stage, policy, ending):
    """A limit on the size of files fails the image's writes, and spares the origin's short ones."""
    random = Random(0)
    for number in range(30):
        stage.put(f"folder/{number}", b"old")
    stage.put("large", random.randbytes(12 * MIB))
    mount = stage.mount(f"--policy={policy}", revalidate="never")
    for number in range(30):
        (mount.path / "folder" / str(number)).read_bytes()
    mount.restart()
    resource.prlimit(mount.process.pid, resource.RLIMIT_FSIZE, (1 << 16, resource.RLIM_INFINITY))
    assert survey(mount.path) == survey(stage.backing)
    for number in range(0, 30, 2):
        (mount.path / "folder" / str(number)).write_bytes(b"new")
    (mount.path / "folder").rename(mount.path / "moved")
    assert survey(mount.path) == survey(stage.backing)
    assert mount.ask("stats")["write_errors"]
    if ending == "stop":
        resource.prlimit(mount.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    getattr(mount, ending)()
    mount.start()
    assert survey(mount.path) == survey(stage.backing)


def test_a_damaged_cache_is_only_slower(stage):
    for number in range(20):
        stage.put(f"folder/{number}", Random(number).randbytes(10_000 * number))
    mount = stage.mount(revalidate="never")
    survey(mount.path)
    mount.restart()
    os.truncate(mount.device, 0)
    assert survey(mount.path) == survey(stage.backing)
    figures = mount.ask("stats")
    assert figures["read_errors"] + figures["checksum_errors"]
