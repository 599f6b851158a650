"""Changes go through, as whoever makes them."""

import errno
import fcntl
import mmap
import os
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from tests.fuse.origin.trees import survey
from tests.running import patched
from tests.tools import need_root, shell
from zcachefs.fuse.origin.status import Status

NOBODY, GROUP = 65534, 4242
GATED_WRITES = """
    import zcachefs.fuse.origin.edits as edits
    write = edits.Edits.write
    edits.Edits.write = lambda *arguments: open({path!r}).read() or write(*arguments)
"""


def as_nobody(script, folder, **options):
    """In a further group. The folder is entered as root, who alone may pass pytest's."""
    whose = {"user": NOBODY, "group": NOBODY, "extra_groups": [GROUP]} | options
    return subprocess.run(
        ["sh", "-ec", script], cwd=folder, capture_output=True, text=True, **whose
    )


def test_a_write_is_at_the_origin_when_it_returns_with_the_origin_s_errors(stage):
    origin, mount = stage.slow(), stage.mount()
    fd = os.open(mount.path / "file", os.O_WRONLY | os.O_CREAT)
    os.write(fd, b"data")
    assert (stage.backing / "file").read_bytes() == b"data"
    os.fsync(fd)
    assert origin.fsyncs == 1
    origin.write_errno = errno.EDQUOT
    with pytest.raises(OSError, match=os.strerror(errno.EDQUOT)):
        os.write(fd, b"more")
    origin.flush_errno = errno.ENOSPC
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        os.close(fd)
    assert (mount.path / "file").read_bytes() == b"data"


@pytest.mark.parametrize("flags", [os.O_WRONLY | os.O_SYNC, os.O_RDWR | os.O_DSYNC])
def test_synchronous_writes_are_synced_at_the_origin(stage, open_fd, flags):
    origin, mount = stage.slow(), stage.mount()
    fd = open_fd(mount.path / "file", flags | os.O_CREAT)
    for count in (1, 2):
        os.write(fd, b"data")
        assert origin.fsyncs == count


def test_a_read_does_not_overtake_a_write(stage, open_fd, tmp_path):
    """The second open drops the page that the write has just changed."""
    stage.put("file", b"old")
    os.mkfifo(gate := tmp_path / "gate")
    mount = stage.mount(command=patched(GATED_WRITES.format(path=str(gate))))
    fd = open_fd(mount.path / "file", os.O_RDWR)
    assert os.pread(fd, 3, 0) == b"old"
    with ThreadPoolExecutor(2) as pool:
        pool.submit(os.pwrite, fd, b"new", 0)
        with open(gate, "wb"):
            read = pool.submit((mount.path / "file").read_bytes)
            wait([read], 0.3)  # Time in which it could.
    assert read.result() == b"new"


@pytest.mark.parametrize("size_bytes", [100, 300_000], ids=["small", "large"])
def test_a_reader_keeps_its_file_and_lock_when_another_writes(stage, open_fd, size_bytes):
    stage.put("file", b"a" * size_bytes)
    stage.slow()
    mount = stage.mount(revalidate="never")
    survey(mount.path)
    mount.restart()
    fcntl.flock(fd := open_fd(mount.path / "file"), fcntl.LOCK_EX)
    for data in (b"b", b"c"):
        with open(mount.path / "file", "r+b") as file:
            file.write(data)
        with pytest.raises(BlockingIOError):
            fcntl.flock(open_fd(mount.path / "file"), fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert os.pread(fd, 2, 0) == data + b"a"


def test_ordinary_tools_work_through_it(stage):
    mount = stage.mount(revalidate="never")
    script = """
        git init -q repo; cd repo; seq 100000 > numbers; git add .
        git -c user.name=n -c user.email=n@example.com commit -qm one; git gc -q; git fsck
        sqlite3 db 'pragma journal_mode=wal; create table t(x); insert into t values (1), (2)'
        cp -a /bin/true .; ./true; rsync -aX . ../copy; diff -r . ../copy; rm -r ../copy
        sqlite3 db 'select sum(x) from t'
    """
    assert shell(script, mount.path) == "wal\n3\n"
    with open(mount.path / "repo" / "numbers", "r+b") as file, mmap.mmap(file.fileno(), 0) as pages:
        pages[:1] = b"7"
    assert (stage.backing / "repo" / "numbers").read_bytes()[:2] == b"7\n"
    assert survey(mount.path) == survey(stage.backing)


def test_a_name_that_was_taken_at_the_origin_is_opened_not_replaced(stage):
    mount = stage.mount(revalidate="never")
    assert os.listdir(mount.path) == []
    for name in "ab":
        stage.put(name, b"theirs,")
    with open(mount.path / "a", "ab") as file:
        file.write(b"ours")
    assert (stage.backing / "a").read_bytes() == b"theirs,ours"
    with pytest.raises(FileExistsError):
        (mount.path / "b").touch(exist_ok=False)
    assert sorted(os.listdir(mount.path)) == ["a", "b"]


def test_read_only_refuses_changes(stage):
    stage.put("file", b"data")
    mount = stage.mount("--read-only")
    for change in (os.unlink, lambda path: open(path, "w").close(), lambda path: path.chmod(0)):
        with pytest.raises(OSError, match=os.strerror(errno.EROFS)):
            change(mount.path / "file")
    assert (mount.path / "file").read_bytes() == b"data"


@pytest.mark.parametrize("is_slow", [False, True], ids=["local", "ignoring the caller"])
def test_new_files_belong_to_whoever_made_them(stage, is_slow):
    need_root()
    os.chown(stage.backing, 0, GROUP)
    stage.backing.chmod(0o770)
    if is_slow:
        stage.slow()
    mount = stage.mount("--allow-other")
    made = as_nobody("umask 0; echo x > file; mkdir folder; ln -s file link", mount.path)
    assert made.stderr == ""
    for name, mode in (("file", 0o666), ("folder", 0o777), ("link", 0o777)):
        status = (stage.backing / name).lstat()
        assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (
            NOBODY,
            NOBODY,
            mode,
        )


def test_modes_are_enforced_as_they_are_now(stage):
    need_root()
    stage.put("file", b"secret")
    stage.put("shared", b"x")
    (stage.backing / "shared").chmod(0o4777)
    mount = stage.mount("--allow-other")
    assert as_nobody("cat file; touch shared; echo y >> shared", mount.path).stdout == "secret"
    assert stat.S_IMODE((stage.backing / "shared").stat().st_mode) == 0o777
    assert "denied" in as_nobody("echo y >> file", mount.path).stderr
    (stage.backing / "file").chmod(0o600)
    assert "denied" in as_nobody("cat file", mount.path).stderr


@pytest.mark.parametrize(
    ("uid", "gid", "allowed"), [(0, 0, "r w rw"), (1, 2, "w"), (3, 2, "r w rw"), (3, 3, "r")]
)
def test_a_mode_that_the_kernel_has_not_seen_is_enforced(uid, gid, allowed):
    status = Status(0o264, 1, 2, *[0] * 8)
    ways = {"r": os.O_RDONLY, "w": os.O_WRONLY, "rw": os.O_RDWR}
    found = [way for way, flags in ways.items() if status.permits(uid, {gid}, flags)]
    assert found == allowed.split()


def test_a_directory_s_new_mode_holds_for_whoever_is_in_it(stage):
    need_root()
    stage.put("folder/file", b"secret")
    mount = stage.mount("--allow-other")
    os.chown(stage.backing / "folder", NOBODY, NOBODY)
    held = os.open(stage.backing / "folder", os.O_RDONLY)
    script = f"chmod 0 /proc/self/fd/{held}; sleep 0.2; cat file"  # The kernel keeps it for 0.1 s.
    assert "denied" in as_nobody(script, mount.path / "folder", pass_fds=[held]).stderr
    os.close(held)


def test_a_mode_that_is_trusted_too_long_lets_nobody_write(stage):
    need_root()
    stage.put("file", b"data")
    (stage.backing / "file").chmod(0o666)
    mount = stage.mount("--allow-other", revalidate="never")
    survey(mount.path)
    (stage.backing / "file").chmod(0o644)
    assert "denied" in as_nobody("echo y > file", mount.path).stderr
    assert (stage.backing / "file").read_bytes() == b"data"


@pytest.mark.parametrize("revalidate", [0, "never"])
def test_a_directory_swapped_for_a_link_leads_nowhere(stage, tmp_path, open_fd, revalidate):
    for name in ("known", "unknown", "written", "changed"):
        stage.put(f"folder/deep/{name}", b"secret")
    mount, outside = stage.mount(revalidate=revalidate), tmp_path / "outside"
    inside = open_fd(mount.path / "folder" / "deep")
    for name in ("known", "written", "changed"):
        os.stat(name, dir_fd=inside)
    (stage.backing / "folder").rename(outside)
    (stage.backing / "folder").symlink_to(outside)
    before = survey(outside)
    for attempt in (
        lambda: os.open("known", os.O_RDONLY, dir_fd=inside),
        lambda: os.open("unknown", os.O_RDONLY, dir_fd=inside),
        lambda: os.open("written", os.O_WRONLY | os.O_TRUNC, dir_fd=inside),
        lambda: os.open("new", os.O_WRONLY | os.O_CREAT, dir_fd=inside),
        lambda: os.chmod("changed", 0o777, dir_fd=inside),
        lambda: os.unlink("known", dir_fd=inside),
        lambda: os.listdir(inside),
    ):
        with pytest.raises(OSError, match=r"Stale|No such"):
            attempt()
    assert survey(outside) == before
    assert revalidate == "never" or os.readlink(mount.path / "folder") == str(outside)


def test_a_file_swapped_for_a_link_is_not_followed(stage, tmp_path):
    (tmp_path / "outside").write_bytes(b"secret")
    stage.put("file", b"public")
    mount = stage.mount(revalidate="never")
    (mount.path / "file").stat()
    (stage.backing / "file").unlink()
    (stage.backing / "file").symlink_to(tmp_path / "outside")
    for flags in (os.O_RDONLY, os.O_WRONLY | os.O_TRUNC):
        with pytest.raises(OSError, match=os.strerror(errno.ELOOP)):
            os.open(mount.path / "file", flags | os.O_NOFOLLOW)
    assert (tmp_path / "outside").read_bytes() == b"secret"
