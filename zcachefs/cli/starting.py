"""From flags, mount options and a configuration file to what a service is asked to do."""

import os
from argparse import ArgumentParser, Namespace
from typing import Any

from zcachefs.cli import flags
from zcachefs.cli.config import read_config
from zcachefs.cli.fstab import parse_mount_options
from zcachefs.errors import UsageError
from zcachefs.service.addresses import Address
from zcachefs.service.settings import ServiceOptions


def add_service_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="TOML whose keys are these flags")
    flags.add(parser, "running", flags.RUN)
    flags.add(parser, "servers", flags.SERVERS)
    flags.add(parser, "format options, used if DEVICE does not exist yet", flags.FORMAT)


def gather(arguments: Namespace) -> dict[str, Any]:
    """Flags win over mount options, and those over the file."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    mount_options = parse_mount_options(given.get("o", ()))
    config = given.get("config", mount_options.get("config"))
    sources = [{} if config is None else read_config(config), mount_options, given]
    values = {name: value for source in sources for name, value in source.items()}
    values["set"] = [setting for source in sources for setting in source.get("set", ())]
    return values


def service_options(values: flags.Values, device: str, mountpoint: str | None) -> ServiceOptions:
    def address(name: str) -> Address | None:
        return Address.parse(values[name], name) if name in values else None

    if ("nbd" in values) != ("origin" in values):
        raise UsageError("--nbd and --origin go together: where to listen, and what to export")
    for name in ("write-around", "discard-cached"):
        if values.get(name) and "nbd" not in values:
            raise UsageError(f"--{name} is for the NBD export, and needs --nbd")
    switches = {"allow_other": values.get("allow-other"), "ro": values.get("read-only")}
    return ServiceOptions(
        device=os.path.realpath(device),
        wanted=flags.format_options(values),
        run=flags.run_options(values),
        mountpoint=mountpoint,
        mount_options=(*values["kernel"], *(name for name, on in switches.items() if on)),
        memcached=address("memcached"),
        metrics=address("metrics"),
        nbd=address("nbd"),
        origin=os.path.realpath(values["origin"]) if "origin" in values else None,
        read_only=bool(values.get("read-only")),
        write_around=bool(values.get("write-around")),
        discard_cached=bool(values.get("discard-cached")),
    )
