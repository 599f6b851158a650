"""Make an empty cache. What holds anything else is refused without --force."""

from argparse import ArgumentParser, Namespace
from contextlib import closing
from functools import partial

from zcachefs.cache.opening import format_cache
from zcachefs.cache.settings import RunOptions
from zcachefs.cli import flags
from zcachefs.policies.registry import built_in_names, find_policy
from zcachefs.service.joining import taking_over
from zcachefs.service.mountpoints import device_at
from zcachefs.text.escaping import printable
from zcachefs.text.units import format_size

EXAMPLE = "zcachefs format cache.img --size 4G --policy region --set vop=50%"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("device", metavar="DEVICE", help="an image, a device or a mountpoint")
    parser.add_argument("--force", action="store_true", help="destroy whatever DEVICE holds")
    flags.add(parser, "format options", flags.FORMAT)
    for policy in map(find_policy, built_in_names()):
        lines = (
            f"{each.name + '=' + _shown(each.default):22}{each.help}" for each in policy.options
        )
        parser.add_argument_group(f"policy {policy.name} ({policy.summary})", "\n".join(lines))


def _shown(value: object) -> str:
    return ("on" if value else "off") if isinstance(value, bool) else str(value)


def run(arguments: Namespace) -> None:
    wanted, quiet = flags.format_options(vars(arguments)), RunOptions(background=False)
    device = device_at(arguments.device)
    formatting = partial(format_cache, device, wanted, quiet, force=arguments.force)
    with closing(taking_over(device, formatting)) as cache:
        geometry = cache.engine.storage.device.geometry
    print(
        f"{printable(device)}: {format_size(geometry.capacity_bytes)} in "
        f"{geometry.zone_count} zones of {format_size(geometry.zone_capacity)}, policy "
        f"{cache.engine.policy.name}, values up to {format_size(cache.max_value_bytes)}"
    )
