"""Times, privileges, special files and failed writes, on a real mount."""

import errno
import os
import socket
import stat
import subprocess
import sys
import time

import pytest

from tests.running import patched
from tests.tools import need_root
from zcachefs.text.units import MIB

NOBODY = 65534


def test_each_call_moves_just_its_own_times(services):
    path = services.mount().path / "file"
    path.write_bytes(b"content")
    other = path.with_name("other")
    for step, expected in [
        (path.read_bytes, ""),
        (lambda: path.write_bytes(b"more"), "mc"),
        (lambda: os.truncate(path, 4), "mc"),
        (lambda: path.chmod(0o600), "c"),
        (lambda: os.chown(path, -1, os.getegid()), "c"),
        (lambda: os.setxattr(path, "user.a", b"1"), "c"),
        (lambda: os.link(path, other), "c"),
        (other.unlink, "c"),
        (lambda: os.rename(os.rename(path, other) or other, path), "c"),
        (lambda: os.utime(path, ns=(-1, path.stat().st_mtime_ns)), "ac"),
    ]:
        before, started_ns = path.stat(), time.time_ns()
        step()
        after = path.stat()
        times = {kind: f"st_{kind}time_ns" for kind in "amc"}
        moved = [
            kind for kind in times if getattr(after, times[kind]) != getattr(before, times[kind])
        ]
        assert "".join(moved) == expected
        assert not expected or started_ns - 1000 <= after.st_ctime_ns <= time.time_ns()


CHANGES = {
    "write": "os.write(os.open('file', os.O_WRONLY), b'x')",
    "buffered write": "os.write(os.open('file', os.O_RDWR), b'x')",
    "O_TRUNC": "os.open('file', os.O_WRONLY | os.O_TRUNC)",
    "truncate": "os.truncate('file', 1)",
    "write after a chmod": "os.write(early, b'x')",
}


def test_a_change_by_another_user_clears_setuid_and_setgid(services):
    need_root()
    mount = services.mount("--allow-other")
    path, modes = mount.path / "file", {}
    for uid in (0, NOBODY):
        for name, change in CHANGES.items():
            path.write_text("old")
            path.chmod(0o777)
            script = f"""if True:
                import os
                os.seteuid({uid}); early = os.open('file', os.O_WRONLY); os.seteuid(0)
                os.chmod('file', 0o6777); os.setuid({uid}); {change}
            """
            subprocess.run([sys.executable, "-S", "-c", script], cwd=mount.path, check=True)
            modes[uid, name] = stat.S_IMODE(path.stat().st_mode)
    assert modes == {(uid, name): 0o777 if uid else 0o6777 for uid, name in modes}


def test_fifos_and_sockets_work_on_a_full_cache_and_devices_do_not(services, monkeypatch):
    mount = services.mount(size="16M")
    monkeypatch.chdir(mount.path)
    os.mkfifo("fifo")
    with open("fifo", "r+b", 0) as pipe, socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
        server.listen()
        for number in range(150):
            (mount.path / str(number)).write_bytes(bytes(300_000))
        assert not (mount.path / "0").exists()
        (mount.path / "fifo").write_bytes(b"hello")
        assert (pipe.read(5), os.fstat(pipe.fileno()).st_nlink) == (b"hello", 1)
        with socket.socket(socket.AF_UNIX) as client:
            client.connect("socket")
    if os.geteuid() == 0:
        os.mknod("null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
        with pytest.raises(PermissionError):
            os.open("null", os.O_RDONLY)


@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR])
def test_a_file_whose_write_failed_is_absent_once_closed(services, access):
    path = services.mount(size="16M").path / "big"
    fd = os.open(path, access | os.O_CREAT)
    try:
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
            list(map(os.write, [fd] * 16, [bytes(MIB)] * 16))
        assert path.exists()
        kept = os.dup(fd)  # So the kernel has yet to release it.
    finally:
        os.close(fd)
    try:
        assert (path.exists(), os.listdir(path.parent)) == (False, [])
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
            os.fsync(kept)
        path.write_text("again")
    finally:
        os.close(kept)
    assert path.read_text() == "again"


def test_a_slow_listing_holds_up_no_read_in_its_directory(services, tmp_path):
    """The pass over the device waits at a FIFO, which is opened here."""
    os.mkfifo(gate := tmp_path / "gate")
    slow = f"""
        from zcachefs.policies.small.store import BufferedStore as Store
        survey = Store.survey
        Store.survey = lambda store: open({str(gate)!r}).read() or survey(store)
    """
    mount = services.mount("--policy=setgroup", command=patched(slow))
    (mount.path / "file").write_text("content")
    mount.restart()
    with subprocess.Popen(["ls", mount.path], stdout=subprocess.PIPE) as listing:
        with open(gate, "w"):
            reader = subprocess.Popen(["cat", mount.path / "file"], stdout=subprocess.PIPE)
            try:
                content = reader.communicate(timeout=30)[0]
            except subprocess.TimeoutExpired:
                content = None
        reader.wait()
        assert (content, listing.stdout.read()) == (b"content", b"file\n")
