"""Real tools on a real mount, under every policy."""

import errno
import mmap
import os
import stat
from pathlib import Path
from random import Random

import pytest

from tests.rig import VARIANTS
from tests.running import Services, wait_until, zcachefs
from tests.tools import shell, tool

TTL = "user.zcachefs.ttl"


@pytest.fixture(scope="module", params=VARIANTS, ids=str)
def variant(request):
    return request.param


@pytest.fixture(scope="module")
def service(variant, tmp_path_factory):
    with Services(tmp_path_factory.mktemp("mount")) as services:
        service = services.mount(*variant.flags, size="256M")
        yield service
        service.stop()
        zcachefs("check", service.device)


@pytest.fixture
def here(service, request):
    folder = service.path / request.node.originalname
    folder.mkdir()
    return folder


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    root, random = tmp_path_factory.mktemp("tree"), Random(1)
    for number in range(60):
        path = root / f"d{number % 4}" / f"e{number % 3}" / f"file {number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(random.randbytes(random.choice([0, 10, 300, 3000, 200_000])))
        path.chmod(random.choice([0o600, 0o644, 0o755]))
        os.utime(path, ns=(0, 1_500_000_000_123_456_789 + number))
        if number % 5 == 0:
            os.link(path, root / f"d{number % 4}" / f"hard {number}")
        if number % 4 == 0:
            for each in (path, path.parent):
                os.setxattr(each, "user.tag", random.randbytes(number * 20))
    (root / "link").symlink_to("d0/e0/file 0")
    os.mkfifo(root / "fifo")
    return root


@pytest.mark.sampled
def test_copies_are_faithful(here, tree, tmp_path):
    tool("rsync")
    describe = "find . -printf '%p %y %m %U %T@ %l\\n' -type f -printf '%p %n\\n' | sort"
    shell(f"cp -a {tree} cp; rsync -aHX {tree}/ rsync; mkdir tar", here)
    shell("tar --xattrs -C cp -cf - . | tar --xattrs -C tar -xpf -", here)
    shell(f"cp -a {tree} {tmp_path}/spare; mv {tmp_path}/spare mv", here)
    for copy in ("cp", "rsync", "tar", "mv"):
        assert shell(f"rsync -aHXic {tree}/ {copy}", here) == ""
    assert shell(describe, here / "cp") == shell(describe, tree)
    assert shell("rm -rf cp rsync tar mv; ls -a", here) == ".\n..\n"


@pytest.mark.sampled
def test_git_sqlite_and_sed(here):
    tool("sqlite3")
    script = """
        git init -q; seq 100 > a; git add a; git -c user.name=a -c user.email=a@b commit -qm one
        sed -i s/50/fifty/ a; git status --short; git checkout -q a; git gc -q; git fsck
        git clone -q --local . clone; git -C clone fsck; stat -c %h clone/.git/objects/pack/*.pack
        for mode in delete wal; do
            sqlite3 $mode.db "pragma journal_mode=$mode; create table t(x);
                insert into t select randomblob(500) from generate_series(1, 900);
                delete from t where rowid % 3; vacuum" >/dev/null
            sqlite3 $mode.db "pragma integrity_check; select count(*) from t"
        done
    """
    assert shell(script, here).split() == ["M", "a", "2", "ok", "300", "ok", "300"]


def test_appends_from_several_processes_all_land(here):
    shell("for p in 1 2 3; do (for n in $(seq 60); do echo $p.$n >> log; done) & done; wait", here)
    lines = (here / "log").read_text().split()
    assert sorted(lines) == sorted(f"{p}.{n}" for p in (1, 2, 3) for n in range(1, 61))


def test_offsets_holes_and_truncation_agree_with_a_plain_file(here, tmp_path):
    random, paths = Random(2), [here / "file", tmp_path / "file"]
    for _ in range(40):
        offset, data = (
            random.randrange(400_000),
            random.randbytes(random.choice([9, 5000, 150_000])),
        )
        truncates, access = random.random() < 0.3, random.choice([os.O_WRONLY, os.O_RDWR])
        for path in paths:
            fd = os.open(path, access | os.O_CREAT)
            os.ftruncate(fd, offset) if truncates else os.pwrite(fd, data, offset)
            os.close(fd)
        assert paths[0].read_bytes() == paths[1].read_bytes()


def test_a_reader_sees_an_overwrite_in_place(here):
    (here / "file").write_bytes(b"old")
    with open(here / "file", "rb", 0) as reader:
        assert reader.read() == b"old"
        (here / "file").write_bytes(b"new")
        assert os.pread(reader.fileno(), 9, 0) == b"new"


def test_mmap(here):
    (here / "file").write_bytes(bytes(300_000))
    with open(here / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        memory[200_000:200_005] = b"hello"
    assert (here / "file").read_bytes() == bytes(200_000) + b"hello" + bytes(99_995)


def test_open_files_outlive_their_names(here):
    for name in "abc":
        (here / name).write_text(name * 200_000)
    with open(here / "a") as replaced, open(here / "c", "r+") as unlinked:
        os.rename(here / "b", here / "a")
        os.unlink(here / "c")
        assert os.fstat(unlinked.fileno()).st_nlink == 0
        assert Path(f"/proc/self/fd/{unlinked.fileno()}").read_text() == "c" * 200_000
        unlinked.write("more")
        assert replaced.read() == "a" * 200_000
    assert os.listdir(here) == ["a"]
    assert (here / "a").read_text() == "b" * 200_000


def test_renaming_a_file_being_written_and_its_directory(here):
    (here / "d").mkdir()
    with open(here / "d" / "part", "w") as file:
        file.write("first ")
        file.flush()
        number = os.fstat(file.fileno()).st_ino
        assert os.listdir(here / "d") == ["part"]
        os.rename(here / "d" / "part", here / "d" / "whole")
        os.rename(here / "d", here / "e")
        file.write("second")
    assert (here / "e" / "whole").read_text() == "first second"
    assert (here / "e" / "whole").stat().st_ino == number


def test_errors_have_their_usual_numbers(here):
    (here / "d").mkdir()
    (here / "d" / "file").touch()
    for attempt, code in [
        (lambda: os.open(here / "d" / "file", os.O_CREAT | os.O_EXCL), errno.EEXIST),
        (lambda: os.link(here / "d", here / "hard"), errno.EPERM),
        (lambda: os.link(here / "d" / "file", here / "d"), errno.EEXIST),
        (lambda: os.rmdir(here / "d"), errno.ENOTEMPTY),
        (lambda: (here / ("n" * 256)).touch(), errno.ENAMETOOLONG),
        (lambda: os.truncate(here / "d" / "file", 1 << 40), errno.ENOSPC),
        (lambda: os.setxattr(here / "d", "other.name", b"1"), errno.ENOTSUP),
        (lambda: os.setxattr(here / "d", "user.big", bytes(4097)), errno.ENOSPC),
        (lambda: os.setxattr(here / "d" / "file", "user.big", bytes(4097)), errno.ENOSPC),
        (lambda: os.removexattr(here / "d" / "file", "user.none"), errno.ENODATA),
        (lambda: os.setxattr(here / "d", TTL, b"soon"), errno.EINVAL),
    ]:
        with pytest.raises(OSError, match=os.strerror(code)):
            attempt()


def test_a_listing_survives_deletions_and_seeks(here):
    names = {f"file{number}" for number in range(700)}
    for name in names:
        (here / name).touch()
    seen = []
    with os.scandir(here) as listing:
        for entry in listing:
            seen.append(entry.name)
            os.unlink(entry.path)
    assert sorted(seen) == sorted(names)
    here.rmdir()


def test_a_ttl_on_a_file_or_its_directory_makes_it_vanish(here):
    (here / "kept").write_text("x")
    (here / "own").write_text("x")
    os.setxattr(here / "kept", TTL, b"1h")
    os.setxattr(here / "own", TTL, b"0.05")
    os.setxattr(here, TTL, b"50ms")
    (here / "inherits").write_text("x")
    wait_until(lambda: not (here / "inherits").exists() and not (here / "own").exists())
    assert os.listdir(here) == ["kept"]
    assert os.getxattr(here / "kept", TTL) == b"3600"
    os.removexattr(here / "kept", TTL)
    assert os.listxattr(here / "kept") == []


def test_names_and_attributes_survive_a_remount(service, here):
    name = os.path.join(os.fsencode(here), bytes(range(48, 256)) + b"\n\t *" * 11 + b"end")
    with open(name, "wb") as file:
        file.write(b"content")
    os.chmod(name, 0o751)
    os.utime(name, ns=(1, 1_234_567_890_987_654_321))
    if os.geteuid() == 0:
        os.chown(name, 12, 34)
    (here / "link").symlink_to("nowhere")
    before = os.stat(name)
    service.restart()
    after = os.stat(name)
    assert (after[:2], after[3:]) == (before[:2], before[3:])  # The kernel picks each st_dev.
    assert (stat.S_IMODE(before.st_mode), before.st_mtime_ns) == (0o751, 1_234_567_890_987_654_321)
    assert os.readlink(here / "link") == "nowhere"
    assert 0 < os.statvfs(here).f_bavail < os.statvfs(here).f_blocks
