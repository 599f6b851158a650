"""From flags, mount options and a configuration file to what a service is asked to do."""

import os
import stat
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from zcachefs.cli import flags
from zcachefs.cli.config import read_config
from zcachefs.cli.fstab import parse_mount_options
from zcachefs.errors import UsageError, start_error
from zcachefs.service.addresses import Address
from zcachefs.service.settings import ServiceOptions


def add_service_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="TOML whose keys are these flags")
    flags.add(parser, "running", flags.RUN)
    flags.add(parser, "in front of slow storage", flags.ORIGIN)
    flags.add(parser, "servers, each repeated for more addresses", flags.SERVERS)
    flags.add(parser, "the NBD export", flags.EXPORT)
    flags.add(parser, "format options, used if DEVICE does not exist yet", flags.FORMAT)


def gather(arguments: Namespace) -> dict[str, Any]:
    """Flags win over mount options, and those over the file."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    mount_options = parse_mount_options(given.get("o", ()), sloppy=given.get("sloppy", False))
    config = given.get("config", mount_options.get("config"))
    sources = [{} if config is None else read_config(config), mount_options, given]
    values = {name: value for source in sources for name, value in source.items()}
    values["set"] = [setting for source in sources for setting in source.get("set", ())]
    return values


def service_options(values: flags.Values, device: str, mountpoint: str | None) -> ServiceOptions:
    def addresses(name: str) -> tuple[Address, ...]:
        if values.get(name) == []:
            raise UsageError(f"{name} needs an address")
        return tuple(dict.fromkeys(Address.parse(text, name) for text in values.get(name, ())))

    device = os.path.realpath(device)
    origin = _origin(values, device, mountpoint)
    servers = addresses("memcached"), addresses("metrics"), addresses("nbd")
    if "socket-mode" in values and not any(each.path for server in servers for each in server):
        raise UsageError("--socket-mode is for a server at unix:PATH, and there is none")
    switches = {"allow_other": values.get("allow-other"), "ro": values.get("read-only")}
    return ServiceOptions(
        device=device,
        wanted=flags.format_options(values),
        run=flags.run_options(values),
        mountpoint=mountpoint,
        mount_options=(*values["kernel"], *(name for name, on in switches.items() if on)),
        memcached=servers[0],
        metrics=servers[1],
        nbd=servers[2],
        socket_mode=flags.socket_mode(values),
        origin=origin,
        origin_id=values.get("origin-id"),
        sequential_cutoff_bytes=flags.sequential_cutoff_bytes(values),
        revalidate_seconds=flags.revalidate_seconds(values),
        read_only=bool(values.get("read-only")),
        write_around=bool(values.get("write-around")),
        discard_cached=bool(values.get("discard-cached")),
    )


def _origin(values: flags.Values, device: str, mountpoint: str | None) -> str | None:
    """Its real path or its URI, if the flags make sense together."""
    for flag in flags.EXPORT:
        if values.get(flag.name) and "nbd" not in values:
            raise UsageError(f"--{flag.name} is for the NBD export, and needs --nbd")
    if "revalidate" in values and ("nbd" in values or "origin" not in values):
        raise UsageError("--revalidate is for a mount in front of a directory: --origin DIR")
    if "origin" not in values:
        if "nbd" in values:
            raise UsageError("--nbd and --origin go together: where to listen, and what to export")
        if values.get("discard-cached"):
            raise UsageError("--discard-cached is for the copies of an origin, and needs --origin")
        return None
    if not values["origin"]:
        raise UsageError("--origin needs a path")
    if values.get("origin-id") == "":  # As from a variable that is not set.
        raise UsageError("--origin-id needs some text")
    if flags.is_uri(values["origin"]):
        if "nbd" not in values:
            raise UsageError(f"origin {values['origin']} is remote; to export it, add --nbd")
        return flags.anchored(values["origin"], os.curdir)
    origin: str = os.path.realpath(values["origin"])
    if "nbd" not in values:
        _vet_directory(origin, device, mountpoint)
        if "memcached" in values or "ttl" in values:
            raise UsageError(
                "--memcached and --ttl are for keys, which a mount with --origin lacks"
            )
    return origin


def _vet_directory(origin: str, device: str, mountpoint: str | None) -> None:
    if mountpoint and Path(origin).is_relative_to(mountpoint):
        raise UsageError(f"origin {origin} is at or inside the mountpoint, which would hide it")
    try:
        is_directory = stat.S_ISDIR(os.stat(origin).st_mode)
    except OSError as error:
        raise start_error(f"cannot open origin {origin}", error) from None
    if not is_directory:
        raise UsageError(f"origin {origin} is no directory; to export a disk or image, add --nbd")
    if mountpoint is None:
        raise UsageError(f"origin {origin} is a directory; use `zcachefs mount` for that")
    for what, path in (("mountpoint", mountpoint), ("the cache", device)):
        if Path(path).is_relative_to(origin):
            raise UsageError(f"{what} {path} lies inside the origin; put it somewhere else")
