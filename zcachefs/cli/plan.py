"""Work out each policy's DRAM, wear, flash to buy, cost and carbon, and recommend one.

Write amplification and index size come from a short replay on a small cache: of TRACE, or else of a
Zipf load with objects of the given size. The model and the densities' factors are from section 6.2
and table 5 of FairyWREN (McAllister et al.), as is DRAM's carbon; its price is from Flashield.
"""

import math
from argparse import ArgumentParser, Namespace

from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.cli.progress import progress_bar
from zcachefs.cli.tables import print_table
from zcachefs.errors import UsageError
from zcachefs.policies.admission import parse_rate
from zcachefs.policies.registry import built_in_names, find_policy
from zcachefs.replay import planning
from zcachefs.replay.driver import replay
from zcachefs.replay.figures import Figures
from zcachefs.replay.planning import Density, Model, Plan
from zcachefs.replay.workloads import open_workload
from zcachefs.text.units import GIB, MIB, format_size, parse_size, size_flag

EXAMPLE = "zcachefs plan --capacity 2T --write-rate 20M/s --object-size 250 --lifetime 5"

_MOST_REQUESTS = 2_000_000


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("trace", nargs="?", metavar="TRACE", help="gives the object sizes, and the write rate")
    add("--capacity", "--size", required=True, metavar="SIZE", help="of the cache")
    add("--write-rate", metavar="RATE", help="of the clients, like 20M/s")
    add("--object-size", metavar="SIZE", help="key and value together")
    add("--lifetime", default="5", metavar="YEARS", help="default: 5")
    add("--policy", default=",".join(built_in_names()), metavar="A,B", help="default: all")
    add("--sample-size", metavar="SIZE", help="of the replayed cache (default: 24M or more)")
    add("--rating", default="1", metavar="DWPD", help="of TLC, over 5 years (default: 1)")
    add("--dram-price", default="10", metavar="N", help="a byte, in bytes of TLC (default: 10)")
    add("--dram-carbon", default="12", metavar="N", help="likewise (default: 12)")
    add(
        "--density",
        action="append",
        default=[],
        metavar="NAME=ENDURANCE,PRICE",
        help="beside TLC's (default: QLC=0.32,0.75 and PLC=0.16,0.6)",
    )


def run(arguments: Namespace) -> None:
    if not arguments.trace and not (arguments.write_rate and arguments.object_size):
        raise UsageError("give --write-rate and --object-size, or a trace to take them from")
    capacity = parse_size(arguments.capacity, "capacity")
    if capacity < 16 * MIB:
        raise UsageError(f"capacity {format_size(capacity)} is too small; the least is 16M")
    rate = parse_rate(arguments.write_rate, "write rate") if arguments.write_rate else None
    years = _positive(arguments.lifetime.lower().rstrip("years "), "lifetime")
    factors = [
        _positive(vars(arguments)[each], each) for each in ("rating", "dram_price", "dram_carbon")
    ]
    densities = planning.DENSITIES | dict(map(_density, arguments.density))
    samples = _replay(arguments, capacity)
    if rate is None:
        seconds = samples[0].stats["running_seconds"]
        if not seconds:
            raise UsageError("the trace's times tell no write rate; give --write-rate")
        rate = min(each.user_bytes_written for each in samples) / seconds
    rating, price, carbon = factors
    model = Model(capacity, rate, years, rating, price, carbon, densities)
    print(
        f"{format_size(capacity)} written at {format_size(rate)}/s for {years:g} years; measured "
        f"over {samples[0].requests:,} requests on {format_size(samples[0].size_bytes)}\n"
    )
    _show([planning.plan(model, sample) for sample in samples], model)


def _replay(arguments: Namespace, capacity: int) -> list[Figures]:
    object_bytes = (
        parse_size(arguments.object_size, "object size") if arguments.object_size else None
    )
    if object_bytes is not None and not 24 <= object_bytes <= min(capacity // 64, 16 * MIB):
        raise UsageError("the object size must be from 24 bytes to 16M, and a 64th of the capacity")
    size = min(max(24 * MIB, 1000 * (object_bytes or 0)), GIB, capacity)
    size = parse_size(arguments.sample_size, "sample size") if arguments.sample_size else size
    held = size // (object_bytes or 1)
    trace = arguments.trace or f"zipf:keys={6 * held},alpha=0.7,requests={3 * held}"
    workload = open_workload(trace, object_bytes=object_bytes, cache_bytes=size)
    samples = []
    for name in [find_policy(each.strip()).name for each in arguments.policy.split(",")]:
        ram_bytes = max(int(size * planning.SAMPLE_RAM_SHARE.get(name, 1 / 16)), MIB)
        limit = min(workload.default_limit or _MOST_REQUESTS, _MOST_REQUESTS)
        with progress_bar(name) as progress:
            wanted = FormatOptions(size, policy=name)
            samples.append(replay(workload, wanted, RunOptions(ram_bytes), 0, limit, progress))
    return samples


def _show(plans: list[Plan], model: Model) -> None:
    choice = planning.recommend(plans)
    base = choice.purchases[choice.cheapest]
    headers = [
        "policy",
        "hit\nratio",
        "WA",
        "DRAM",
        "bits an\nobject",
        "drive writes\na day",
        "flash",
        "to buy",
        "cost",
        "carbon",
    ]
    rows = []
    for each in plans:
        lead = [each.policy, f"{each.hit_ratio:.3f}", f"{each.write_amplification:.2f}"]
        lead += [format_size(each.dram_bytes), f"{each.dram_bits_an_object:,.1f}"]
        lead.append(f"{each.drive_writes_per_day:.2f}")
        for density, (flash_bytes, cost, carbon) in each.purchases.items():
            relative = f"{cost / base.cost:.2f}", f"{carbon / base.carbon:.2f}"
            rows.append([*lead, density, format_size(flash_bytes), *relative])
            lead = [""] * len(lead)
    print_table(headers, rows)
    print(
        f"\nDRAM is the index and --ram together, once the cache is full.\n"
        f"Cost and carbon are relative to {choice.policy} on {format_size(base.flash_bytes)} of "
        f"{choice.cheapest}, the cheapest\nwithin five points of the best hit ratio. Run it with "
        f"--ram {size_flag(choice.ram_bytes)}, after:\n\n"
        f"zcachefs format DEVICE --size {size_flag(model.capacity_bytes)} --policy {choice.policy}"
    )


def _positive(text: str, what: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise UsageError(f"{what.replace('_', ' ')} {text!r} is not a number above 0")


def _density(text: str) -> tuple[str, Density]:
    name, _, factors = text.partition("=")
    endurance, _, price = factors.partition(",")
    return name.upper(), Density(_positive(endurance, "endurance"), _positive(price, "price"))
