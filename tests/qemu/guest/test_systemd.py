"""The installed unit and mount helper, with systemd as PID 1: `tests/qemu/run --systemd`."""

import os
import signal
from pathlib import Path

import pytest

from tests.running import wait_until, zcachefs
from tests.tools import run

pytestmark = pytest.mark.systemd
UNIT = "zcachefs@test.service"


def unit_property(name):
    return run("systemctl", "show", "--value", "-p", name, UNIT).strip()


def test_start_crash_restart_and_stop(tmp_path):
    image, path = tmp_path / "cache.img", tmp_path / "mnt"
    zcachefs("format", image, "--size=32M")
    zcachefs("install", "test", image, path)
    # The guest boots only as far as this test, so the targets of a full boot are left out.
    drop_in = Path(f"/etc/systemd/system/{UNIT}.d/guest.conf")
    drop_in.write_text("[Unit]\nDefaultDependencies=no\n")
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
