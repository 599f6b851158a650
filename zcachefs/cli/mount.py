"""Mount a cache, and return once it works.

Without DEVICE, the cache is an image under $XDG_CACHE_HOME/zcachefs, one for each mountpoint.
With --origin DIR the mount shows that directory, and caches it.
"""

import logging
import os
from argparse import SUPPRESS, ArgumentParser, Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path

from zcachefs.cache.opening import refuse_contradiction
from zcachefs.cli import flags, starting
from zcachefs.errors import UsageError, device_error
from zcachefs.service import daemon, mountpoints, mounts
from zcachefs.service.client import Client, ServiceGone
from zcachefs.service.logs import log_to_stderr
from zcachefs.service.settings import ServiceOptions
from zcachefs.zstorage.superblock import Superblock

log = logging.getLogger("zcachefs")

EXAMPLE = "zcachefs mount ~/cache --size 1G"


def configure(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s [DEVICE] MOUNTPOINT [OPTIONS]"
    parser.add_argument("paths", nargs="*", help=SUPPRESS)
    parser.add_argument("-o", action="append", metavar="LIST", help="flags as in fstab: ram=1G,ro")
    # What mount(8) may add.
    parser.add_argument("-f", dest="fake", action="store_true", help=SUPPRESS)
    parser.add_argument("-s", dest="sloppy", action="store_true", help=SUPPRESS)
    parser.add_argument("-N", dest="namespace", help=SUPPRESS)
    parser.add_argument("-n", "-v", dest="_", action="store_true", help=SUPPRESS)
    parser.add_argument("-t", dest="_", help=SUPPRESS)
    flags.add(parser, "mounting", flags.MOUNT)
    starting.add_service_flags(parser)


def run(arguments: Namespace) -> None:
    if arguments.namespace is not None:
        mounts.enter_namespace(arguments.namespace)
    values = starting.gather(arguments)
    if len(arguments.paths) > 2 or not all(arguments.paths):
        raise UsageError("mount takes a mountpoint, or a device and a mountpoint")
    values |= dict(zip(("mountpoint", "device"), reversed(arguments.paths), strict=False))
    if "mountpoint" not in values:
        raise UsageError(f"name a mountpoint, like: {EXAMPLE}")
    mountpoint = mountpoints.real_path(values["mountpoint"])
    named = values.get("device")
    device = mountpoints.device_at(named) if named else mountpoints.default_image(mountpoint)
    options = starting.service_options(values, device, mountpoint)
    if arguments.fake:
        log.warning("-f only checks the options, as for mount(8); see also --foreground")
        return
    if _is_running(options) and not values.get("foreground"):
        return
    mounts.prepare_mountpoint(mountpoint, options.device)
    if "device" not in values:
        try:
            Path(device).parent.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise device_error(f"cannot make a folder for {device}", error) from None
    from zcachefs.service.runner import Service

    origin, last = None if options.nbd else options.origin, mountpoints.remembered(mountpoint)
    if last and last.origin and not origin:
        message = "%s was last in front of %s; without --origin, what you write does not go there"
        log.warning(message, mountpoint, last.origin)
    remember = partial(mountpoints.remember, mountpoint, os.path.abspath(device), origin)
    if values.get("foreground"):
        log_to_stderr(logging.INFO)
        Service(options, remember).run()
        return
    let_the_parent_exit = daemon.detach()

    def on_ready() -> None:
        remember()
        let_the_parent_exit()

    Service(options, on_ready).run()


def _is_running(options: ServiceOptions) -> bool:
    """Whether this very mount is there already. Waits for one that is on its way out."""
    client = Client.of_device(options.device)
    if client is None:
        return False
    with client, suppress(ServiceGone):
        status = client.ask("status")
        if status["mountpoint"] and not mounts.mount_at(status["mountpoint"]):
            client.ask("await-stop")
            client.wait(seconds=60)  # After a lazy unmount it lives until its files are closed.
        elif status["fingerprint"] == options.fingerprint:
            superblock = Superblock.decode(bytes.fromhex(status["superblock"]), options.device)
            refuse_contradiction(options.device, options.wanted, superblock)
            return True
        elif status["mountpoint"] == options.mountpoint:
            raise UsageError(
                f"{options.device} is in use by process {status['pid']}, mounted on "
                f"{options.mountpoint} with other options; unmount it first"
            )
    return False
