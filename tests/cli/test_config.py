import os
import socket
import subprocess

import pytest

from tests.running import COMMAND, refusal, zcachefs
from tests.tools import run
from zcachefs import UsageError
from zcachefs.cli.config import read_config

TEXT = '# A comment\ndevice = "c.img"\nallow_other = true\nmemcached = 11211\n[set]\nvop = 0.5\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_how_the_file_was_saved_changes_nothing(tmp_path, encoding, newline):
    (tmp_path / "c.toml").write_text(TEXT, encoding, newline=newline)
    assert read_config(str(tmp_path / "c.toml")) == {
        "device": str(tmp_path / "c.img"),
        "allow-other": True,
        "memcached": ["11211"],
        "set": ["vop=0.5"],
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('polcy = "region"', "line 3: there is no key 'polcy'; did you mean 'policy'"),
        ('ram = "lots"', "line 3: ram 'lots' is not a size"),
        ('direct = "yes"', "line 3: direct is true or false"),
        ("size = 4G", "line 3.*needs quotes"),
        (r'device = "~\u0000"', "line 3: device has a zero byte"),
        pytest.param(f'size = "{"9" * 305}.0P"', "line 3: size .* is not a size", id="huge"),
        pytest.param("size = " + "[" * 3000, "is nested too deeply", id="nested"),
    ],
)
def test_a_mistake_is_given_its_line(tmp_path, line, message):
    (tmp_path / "c.toml").write_text(f"# polcy\n\n{line}\n")
    with pytest.raises(UsageError, match=message):
        read_config(str(tmp_path / "c.toml"))


def test_installed_units_are_valid_and_their_configuration_mounts(services, tmp_path):
    root, path = tmp_path / "root", services.mountpoint()
    zcachefs("install", "fast", "/dev/disk/by-id/nvme-a", "/mnt/fast", "--root", root)
    zcachefs("install", "file", tmp_path / "c.img", path, "--root", root)
    assert "other paths" in refusal("install", "file", "/a.img", "/b", "--root", root)
    units = root / "etc" / "systemd" / "system"
    device = run("systemd-escape", "--path", "--suffix=device", "/dev/disk/by-id/nvme-a")
    assert f"After={device}" in (units / "zcachefs@fast.service.d" / "order.conf").read_text()
    verify = "systemd-analyze verify zcachefs@fast.service 2>&1"
    assert run("sh", "-c", verify, env=os.environ | {"SYSTEMD_UNIT_PATH": f"{units}:"}) == ""
    assert read_config(str(root / "etc" / "zcachefs" / "example.toml"))["size"] == "4G"
    config = root / "etc" / "zcachefs" / "file.toml"
    helper = root / "sbin" / "mount.fuse.zcachefs"
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
    run(
        helper,
        tmp_path / "c.img",
        path,
        "-n",
        "-o",
        f"rw,size=16M,config={config}",
        env=environment,
    )
    assert os.path.ismount(path)


def test_the_unit_for_a_cache_with_no_mountpoint(services, tmp_path):
    root, image = tmp_path / "root", tmp_path / "c.img"
    assert "zcachefs-serve@kv" in zcachefs(
        "install", "kv", image, "--origin=nbd://localhost/disk", "--root", root
    )
    config = root / "etc" / "zcachefs" / "kv.toml"
    assert read_config(str(config))["origin"] == "nbd://localhost/disk"
    units = root / "etc" / "systemd" / "system"
    assert "network-online" in (units / "zcachefs-serve@kv.service.d" / "order.conf").read_text()
    assert " serve --config " in (units / "zcachefs-serve@.service").read_text()
    verify = "systemd-analyze verify zcachefs-serve@kv.service 2>&1"
    assert run("sh", "-c", verify, env=os.environ | {"SYSTEMD_UNIT_PATH": f"{units}:"}) == ""


@pytest.mark.parametrize(
    ("words", "status"),
    [
        ("serve c.img --memcached unix:busy", 1),
        ("serve c.img --nbd unix:s --origin late", 1),
        ("serve c.img --nbd unix:s --origin nbd+unix:///?socket=late", 1),
        ("mount c.img mnt --origin late", 1),
        ("serve c.img --nbd unix:s --origin http://localhost", 2),
        ("serve c.img --nbd unix:s --origin .", 2),
    ],
)
def test_only_a_mistake_ends_with_the_status_that_systemd_does_not_retry(tmp_path, words, status):
    with socket.create_server(str(tmp_path / "busy"), family=socket.AF_UNIX):
        result = subprocess.run([COMMAND, *words.split()], cwd=tmp_path, capture_output=True)
    assert (result.returncode, len(result.stderr.splitlines())) == (status, 1)
    assert os.listdir(tmp_path) == ["busy"]
