"""The installed unit and mount helper, with systemd as PID 1: `tests/qemu/run --systemd`."""

import os
import signal
from pathlib import Path

import pytest

from tests.nbd.client import Client
from tests.running import stats_of, wait_until, zcachefs
from tests.tools import run

pytestmark = pytest.mark.systemd
UNIT = "zcachefs@test.service"
NOBODY = 65534
ALONE = "[Unit]\nDefaultDependencies=no\n"
"""The guest boots only as far as these tests, so the targets of a full boot are left out."""


def unit_property(name, unit=UNIT):
    return run("systemctl", "show", "--value", "-p", name, unit).strip()


def test_start_crash_restart_and_stop(tmp_path):
    image, path = tmp_path / "cache.img", tmp_path / "mnt"
    zcachefs("format", image, "--size=32M")
    zcachefs("install", "test", image, path)
    drop_in = Path(f"/etc/systemd/system/{UNIT}.d/guest.conf")
    drop_in.write_text(ALONE)
    run("systemctl", "daemon-reload")
    run("systemctl", "start", UNIT)
    (path / "file").write_text("kept")
    zcachefs("sync", path)
    os.kill(int(unit_property("MainPID")), signal.SIGKILL)
    wait_until(
        lambda: (unit_property("NRestarts"), unit_property("SubState")) == ("1", "running"), 300
    )
    assert (path / "file").read_text() == "kept"
    assert int(unit_property("WatchdogTimestampMonotonic"))
    run("systemctl", "stop", UNIT)
    assert unit_property("Result") == "success"
    assert not os.path.ismount(path)
    assert "stopped cleanly" in zcachefs("check", image)

    Path("/etc/fstab").write_text(f"{image} {path} fuse.zcachefs ram=8M,noauto,nofail 0 0\n")
    run("mount", path)
    assert (path / "file").read_text() == "kept"
    zcachefs("umount", path)


def test_the_origin_is_mounted_first_and_changed_as_its_users(tmp_path):
    unit, path, origin = "zcachefs@front.service", tmp_path / "mnt", tmp_path / "origin"
    units = Path("/etc/systemd/system")
    origin.mkdir()
    mount_unit = run("systemd-escape", "--path", "--suffix=mount", origin).strip()
    (units / mount_unit).write_text(f"{ALONE}[Mount]\nWhat=tmpfs\nWhere={origin}\nType=tmpfs\n")
    zcachefs("format", image := tmp_path / "cache.img", "--size=32M")
    zcachefs("install", "front", image, path, "--origin", origin)
    with open("/etc/zcachefs/front.toml", "a") as file:
        file.write("allow-other = true\n")
    (units / f"{unit}.d" / "guest.conf").write_text(ALONE)
    run("systemctl", "daemon-reload")
    run("systemctl", "start", unit)
    assert os.path.ismount(origin)
    run("sh", "-ec", "echo data > file; chmod 600 file", cwd=path, user=NOBODY, group=NOBODY)
    assert ((origin / "file").stat().st_uid, (path / "file").read_text()) == (NOBODY, "data\n")
    os.chown(path / "file", 1, 1)
    (path / "file").chmod(0o2755)
    assert (origin / "file").stat().st_mode == 0o102755
    run("systemctl", "stop", mount_unit)
    assert not os.path.ismount(path)
    assert "stopped cleanly" in zcachefs("check", image)


def test_a_server_with_no_mount_waits_for_its_origin(tmp_path):
    unit, origin, path = "zcachefs-serve@disk.service", tmp_path / "origin", tmp_path / "nbd"
    zcachefs("format", image := tmp_path / "cache.img", "--size=32M")
    zcachefs("install", "disk", image)
    with open("/etc/zcachefs/disk.toml", "a") as file:
        file.write(f'nbd = "unix:{path}"\norigin = "{origin}"\nsocket-mode = "666"\n')
    Path(f"/etc/systemd/system/{unit}.d/guest.conf").write_text(ALONE)
    run("systemctl", "daemon-reload")
    run("systemctl", "start", "--no-block", unit)
    wait_until(lambda: int(unit_property("NRestarts", unit)) > 5, 600)
    (tmp_path / "new").write_bytes(b"x" * 8192)
    (tmp_path / "new").rename(origin)
    wait_until(lambda: unit_property("SubState", unit) == "running", 300)
    with Client(path) as client:
        assert client.read_all() == b"x" * 8192
    assert stats_of(image)["objects"] == 2
    run("systemctl", "stop", unit)
    assert "stopped cleanly" in zcachefs("check", image)
