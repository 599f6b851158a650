"""Install the systemd units and, for the system, the helper that mount(8) and fstab need.

With NAME, DEVICE and MOUNTPOINT, also configure zcachefs@NAME and order it after its device;
without MOUNTPOINT, zcachefs-serve@NAME, which only runs servers. Either is also ordered after the
mount of an origin: that of --origin, or the one in its configuration.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from argparse import SUPPRESS, ArgumentParser, Namespace
from importlib.resources import files
from pathlib import Path

from zcachefs.cli.config import read_config
from zcachefs.cli.flags import anchored, is_uri
from zcachefs.errors import UsageError
from zcachefs.text.escaping import printable

EXAMPLE = "sudo zcachefs install fast /dev/nvme0n1 /mnt/fast"

_TEMPLATES = files("zcachefs.cli") / "systemd"
_COMMAND_IN_TEMPLATES = "/usr/local/bin/zcachefs"
_MOUNTING, _SERVING = "zcachefs", "zcachefs-serve"


def configure(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s [NAME DEVICE [MOUNTPOINT] [--origin PATH]] [--user] [--root DIR]"
    parser.add_argument("instance", nargs="*", help=SUPPRESS)
    parser.add_argument("--origin", metavar="PATH", help="the slow directory or disk to cache")
    parser.add_argument("--user", action="store_true", help="as a service of this user")
    parser.add_argument("--root", type=Path, metavar="DIR", help="put everything under DIR")


def run(arguments: Namespace) -> None:
    instance, user, root = arguments.instance, arguments.user, arguments.root or Path("/")
    is_named = len(instance) in (2, 3) and re.fullmatch(r"[A-Za-z0-9][\w.-]*", instance[0])
    if (instance or arguments.origin is not None) and not is_named:
        raise UsageError(f"give a plain name, a device and any mountpoint, like: {EXAMPLE}")
    if os.geteuid() and not user and not arguments.root:
        raise UsageError("installing for the system needs root; use sudo, or --user")
    home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    settings = root / (home.lstrip("/") if user else "etc")
    units = settings / "systemd" / ("user" if user else "system")
    name = instance[0] if instance else "NAME"
    unit = f"{_SERVING if len(instance) == 2 else _MOUNTING}@{name}"
    if instance:
        given = dict(zip(("device", "mountpoint"), instance[1:], strict=False))
        given |= {} if arguments.origin is None else {"origin": arguments.origin}
        config = _configure_instance(settings, name, given)
        if not user:
            _write(units / f"{unit}.service.d" / "order.conf", _order(config, given))
    command = os.path.realpath(sys.argv[0])
    start = _quoted(command)
    if not os.access(command, os.X_OK):
        start = f"{_quoted(sys.executable)} -m zcachefs"
    elif not user:
        _link(root / "sbin" / "mount.fuse.zcachefs", command)
    for kind in (_MOUNTING, _SERVING):
        template = (_TEMPLATES / "user" if user else _TEMPLATES) / f"{kind}@.service"
        _write(units / template.name, template.read_text().replace(_COMMAND_IN_TEMPLATES, start))
    _write(settings / "zcachefs" / "example.toml", (_TEMPLATES / "example.toml").read_text())
    systemctl = ["systemctl", *["--user"] * user]
    if not arguments.root and shutil.which("systemctl"):
        subprocess.run([*systemctl, "daemon-reload"], capture_output=True)
    first = {
        0: "copy example.toml to NAME.toml and edit it, then ",
        2: f"name its servers in {name}.toml, then ",
    }.get(len(instance), "")
    print(f"next, {first}run: {' '.join(systemctl)} enable --now {unit}")


def _configure_instance(settings: Path, name: str, given: dict[str, str]) -> Path:
    paths = {
        key: anchored(path, os.curdir) if is_uri(path) else os.path.abspath(path)
        for key, path in given.items()
    }
    if name == "example" or not all(path and path.isprintable() for path in given.values()):
        raise UsageError("choose a name other than example, and paths of printable characters")
    lines = [f"{key} = {json.dumps(path, ensure_ascii=False)}\n" for key, path in paths.items()]
    config = settings / "zcachefs" / f"{name}.toml"
    if not config.exists():
        _write(config, "# example.toml has the other keys.\n" + "".join(lines))
    elif not all(line in config.read_text() for line in lines):
        raise UsageError(f"{config} exists, with other paths; edit it or remove it")
    return config


def _order(config: Path, given: dict[str, str]) -> str:
    device, order = os.path.abspath(given["device"]), "[Unit]\n"
    if mountpoint := given.get("mountpoint"):
        order += f"RequiresMountsFor={_quoted(os.path.dirname(os.path.abspath(mountpoint)))}\n"
    if device.startswith("/dev/") and not device.startswith("/dev/shm/"):
        unit = _device_unit(device)
        order += f"BindsTo={unit}\nAfter={unit}\n"
    else:
        order += f"RequiresMountsFor={_quoted(device)}\n"
    origin = read_config(str(config)).get("origin")
    if origin and is_uri(origin):
        order += "Wants=network-online.target\nAfter=network-online.target\n"
    elif origin:
        order += f"RequiresMountsFor={_quoted(os.path.realpath(origin))}\nAfter=remote-fs.target\n"
    return order


def _device_unit(path: str) -> str:
    """As `systemd-escape --path --suffix=device`."""
    escaped = re.sub(rb"[^\w:./]", lambda byte: b"\\x%02x" % byte[0][0], os.fsencode(path[1:]))
    return escaped.decode().replace("/", "-") + ".device"


def _quoted(path: str) -> str:
    path = path.replace("%", "%%")
    return path if re.fullmatch(r"[\w/.@+-]+", path) else json.dumps(path, ensure_ascii=False)


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    print(f"wrote {printable(str(path))}")


def _link(path: Path, target: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink():
        path.unlink()
    path.symlink_to(target)
    print(f"wrote {printable(str(path))}")
