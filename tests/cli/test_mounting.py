"""Starting and stopping as a user does, and what is refused."""

import os
import shutil
import socket
import stat
import subprocess

import pytest

from tests.running import COMMAND, free_port, refusal, stats_of, zcachefs
from tests.tools import need_root, run, shell
from zcachefs import Cache
from zcachefs.service.client import Client
from zcachefs.service.mounts import mount_at


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    for name in ("XDG_CACHE_HOME", "XDG_STATE_HOME", "XDG_CONFIG_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))


def test_mount_write_unmount_and_mount_again(services, tmp_path):
    path = services.mountpoint("a b,c")
    zcachefs("mount", path, "--size", "32M")
    zcachefs("mount", path, "--size", "32M")
    (path / "greeting").write_text("hello")
    zcachefs("sync", path)
    with open(path / "greeting"):
        assert "busy" in refusal("umount", path)
    zcachefs("umount", path)
    [image] = (tmp_path / "home" / "zcachefs").iterdir()
    assert stat.S_IMODE(image.stat().st_mode) == 0o600
    with Cache(image) as cache:
        assert cache.get("greeting") == b"hello"
    zcachefs("mount", path, "--size", "32M")
    (path / "later").write_text("too")
    run("fusermount3", "-u", path)
    zcachefs("mount", path)
    assert shell("cat greeting later", path) == "hellotoo"
    assert stats_of(path)["objects"] == stats_of(image)["objects"] == 2


def test_a_dead_mount_is_cleared_by_mount_and_by_umount(services):
    mount = services.mount()
    mount.kill()
    assert stats_of(mount.path)["device"] == str(mount.device)
    mount.start()
    mount.kill()
    zcachefs("umount", mount.path)
    assert mount_at(str(mount.path)) is None


def test_sigterm_with_a_file_open_keeps_what_was_written(services):
    mount = services.mount()
    fd = os.open(mount.path / "open", os.O_WRONLY | os.O_CREAT)
    os.write(fd, b"kept")
    mount.stop()
    with pytest.raises(OSError, match="not connected"):
        os.close(fd)
    mount.start()
    assert (mount.path / "open").read_text() == "kept"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--size", "1M"], "too small"),
        (["--size", "4 gigs"], "'4 gigs' is not a size"),
        (["--policy", "lru"], "the policies are: "),
        (["--set", "speed=11"], "its options are: eviction"),
        (["--sise", "1G"], "--sise"),
        (["-o", "rma=1G"], "did you mean 'ram'"),
        (["--memcached", "port"], "not an address"),
        (["--nbd", "1234"], "--origin"),
        (["--socket-mode", "666"], "at unix:PATH"),
        (["--memcached", "unix:s", "--socket-mode", "rw"], "'rw' is not three octal digits"),
        (["--sequential-cutoff", "1M"], "needs --nbd"),
        (["--origin", "nbd://localhost"], "add --nbd"),
        (["--origin", "disk", "--origin-id", "x"], "needs --nbd"),
        (["--write-budget", "fast"], "not a rate"),
    ],
)
def test_a_bad_flag_is_named_and_nothing_is_made(services, tmp_path, flags, cause):
    assert cause in refusal("mount", tmp_path / "c.img", services.mountpoint(), *flags)
    assert os.listdir(tmp_path) == []


def test_what_is_in_the_way_is_named(services, tmp_path):
    mount, other, free = services.mount(), tmp_path / "other.img", services.mountpoint()
    (tmp_path / "notes").write_text("mine")
    assert "is a file" in refusal("mount", other, tmp_path / "notes")
    assert "not empty" in refusal("mount", tmp_path.parent / "c.img", tmp_path)
    assert "busy" in refusal("mount", other, mount.path)
    assert f"process {mount.process.pid}" in refusal("mount", mount.device, free)
    assert f"process {mount.process.pid}" in refusal("format", mount.device, "--force")
    assert "not a zcachefs cache" in refusal("mount", tmp_path / "notes", free)
    assert "--force" in refusal("format", tmp_path / "notes")
    with socket.create_server(("127.0.0.1", port := free_port())):
        assert "in use" in refusal("mount", other, free, "--metrics", port)
    mount.stop()
    assert "size 64 MiB, not 1 GiB" in refusal("mount", mount.device, free, "--size=1G")
    assert "no cache is mounted" in refusal("umount", tmp_path)
    assert (tmp_path / "notes").read_text() == "mine"
    assert not other.exists()
    assert not free.exists()


def test_no_dev_fuse(tmp_path):
    need_root()
    script = f"mount -t tmpfs none /dev; ! {COMMAND} mount {tmp_path}/c.img {tmp_path}/m 2>&1"
    assert "no /dev/fuse" in run("unshare", "--mount", "sh", "-c", script)
    script = script.replace("; !", "; mknod -m 0 /dev/fuse c 10 229; ! setpriv --bounding-set=-all")
    assert "needs mode 666" in run("unshare", "--mount", "sh", "-c", script)


def test_other_users_are_kept_out(services):
    need_root()
    private, shared = services.mount(), services.mount("--allow-other")
    for mount, admitted in ((private, False), (shared, True)):
        shell("echo x > open; echo x > secret; chmod 600 secret", mount.path)
        with_cwd = {"cwd": mount.path, "capture_output": True}
        become = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "cat"]
        assert (subprocess.run([*become, "open"], **with_cwd).returncode == 0) == admitted
        assert subprocess.run([*become, "secret"], **with_cwd).returncode == 1
    os.seteuid(65534)
    try:
        client = Client.of_mount(str(shared.path), 0)
    finally:
        os.seteuid(0)
    with client, pytest.raises(Exception, match="another user"):
        client.ask("stats")


def test_mount_8_and_fstab_options(services, tmp_path):
    need_root()
    path, image = services.mountpoint(), tmp_path / "c.img"
    path.mkdir()
    options = "size=32M,ram=4M,set=vop=50%,noauto,nofail,allow_other,x-systemd.automount,noexec"
    # Without an installed helper, mount(8) calls this, which looks for the command on the PATH.
    helper = [shutil.which("mount.fuse3"), image, path, "-t", "zcachefs", "-o"]
    environment = os.environ | {"PATH": f"{os.path.dirname(COMMAND)}:{os.environ['PATH']}"}
    run(*helper, options, env=environment)
    (path / "file").write_text("x")
    assert stats_of(path)["options"]["vop"] == 0.5
    run("umount", path)
    run(*helper, "ro", env=environment)
    assert (path / "file").read_text() == "x"
    with pytest.raises(OSError, match="Read-only"):
        (path / "file").unlink()


def test_the_other_flags_of_mount_8(services, tmp_path):
    need_root()
    path, image = services.mountpoint(), tmp_path / "c.img"
    assert "not a size" in refusal("mount", image, path, "-f", "-o", "size=bad")
    zcachefs("mount", image, path, "-sfnv", "-t", "fuse.zcachefs", "-o", "size=16M,unheard_of")
    assert os.listdir(tmp_path) == []
    holding = ["unshare", "--mount", "sh", "-c", "echo; read _"]
    with subprocess.Popen(holding, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        zcachefs("mount", image, path, "-N", f"/proc/{holder.pid}/ns/mnt", "-o", "size=16M")
        is_here = os.path.ismount(path)
        run("nsenter", "--mount", "--target", holder.pid, COMMAND, "umount", path)
    assert not is_here


def test_a_zn540_s_geometry_mounts(services):
    mount = services.mount("--zone-size=2G", "--zone-capacity=1077M", "--ram=64M", size="1808G")
    (mount.path / "file").write_bytes(bytes(3_000_000))
    mount.restart()
    assert (mount.path / "file").read_bytes() == bytes(3_000_000)
    assert len(mount.ask("zones")) == 904
