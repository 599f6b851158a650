"""Work out each policy's DRAM, wear, flash to buy, cost and carbon, and recommend one.

Write amplification and index size come from a short replay on a small cache: of TRACE if that fills
it, or else of a Zipf load with objects of the trace's sizes or the given one. The model and the
densities' factors are from section 6.2 and table 5 of FairyWREN (McAllister et al.), as is DRAM's
carbon; its price is from Flashield.
"""

import math
from argparse import ArgumentParser, Namespace
from dataclasses import replace

from zcachefs.cache import sizing
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.cli.progress import progress_bar
from zcachefs.cli.replay import add_column_option
from zcachefs.cli.tables import print_table
from zcachefs.errors import UsageError
from zcachefs.policies.admission import parse_rate
from zcachefs.policies.registry import built_in_names, find_policy
from zcachefs.replay import planning
from zcachefs.replay.driver import replay
from zcachefs.replay.figures import Figures
from zcachefs.replay.planning import Density, Model, Plan
from zcachefs.replay.survey import survey
from zcachefs.replay.trial import SMALL_CACHE_BYTES, Trial, trace_trial, zipf_trial
from zcachefs.replay.workloads import open_workload, parse_renames
from zcachefs.text.units import MIB, format_size, parse_size, size_flag

EXAMPLE = "zcachefs plan --capacity 2T --write-rate 20M/s --object-size 250 --lifetime 5"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("trace", nargs="?", metavar="TRACE", help="gives the object sizes, and the write rate")
    add("--capacity", "--size", required=True, metavar="SIZE", help="of the cache")
    add("--write-rate", metavar="RATE", help="of the clients, like 20M/s")
    add("--object-size", metavar="SIZE", help="key and value together")
    add_column_option(parser)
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
    capacity = parse_size(arguments.capacity, "capacity")
    if capacity < 16 * MIB:
        raise UsageError(f"capacity {format_size(capacity)} is too small; the least is 16M")
    rate = parse_rate(arguments.write_rate, "write rate") if arguments.write_rate else None
    years = _positive(arguments.lifetime.lower().rstrip("years "), "lifetime")
    factors = [
        _positive(vars(arguments)[each], each) for each in ("rating", "dram_price", "dram_carbon")
    ]
    densities = planning.DENSITIES | dict(map(_density, arguments.density))
    policies = [find_policy(each.strip()).name for each in arguments.policy.split(",")]
    trial, rate = _load(arguments, capacity, rate)
    samples = _replay(trial, policies)
    rating, price, carbon = factors
    model = Model(capacity, rate, years, rating, price, carbon, densities)
    plans = [planning.plan(model, trial, sample) for sample in samples]
    choice, reason = planning.recommend(plans, sizing.small_share(trial.sizes))
    print(
        f"{format_size(capacity)} written at {format_size(rate)}/s for {years:g} years; measured "
        f"on {format_size(samples[0].size_bytes)},\n"
        f"over {samples[0].requests:,} requests of {trial.description}\n"
    )
    _show(plans, choice, reason, model)


def _load(arguments: Namespace, capacity: int, rate: float | None) -> tuple[Trial, float]:
    """Choose what to replay, and take the write rate from the trace unless one is given."""
    object_bytes = (
        parse_size(arguments.object_size, "object size") if arguments.object_size else None
    )
    if object_bytes is not None and not 24 <= object_bytes <= capacity // 4:
        raise UsageError("the object size must be from 24 bytes to a quarter of the capacity")
    size = parse_size(arguments.sample_size, "sample size") if arguments.sample_size else None
    if not arguments.trace:
        if not (rate and object_bytes):
            raise UsageError("give --write-rate and --object-size, or a trace to take them from")
        return zipf_trial({object_bytes: 1}, capacity, size), rate
    workload = open_workload(
        arguments.trace,
        object_bytes=object_bytes,
        cache_bytes=size or SMALL_CACHE_BYTES,
        renames=parse_renames(arguments.column),
    )
    found = survey(workload, capacity)
    if rate is None and not (workload.is_timed and found.seconds):
        raise UsageError("the trace's times tell no write rate; give --write-rate")
    rate = found.written_bytes / found.seconds if rate is None else rate
    return trace_trial(workload, found, capacity, size), rate


def _replay(trial: Trial, policies: list[str]) -> list[Figures]:
    """Replay the trial under each policy.

    Without small objects the built-in ones are all the region store, so one replay serves for all.
    Replays of each would differ only by chance, and by what so small a cache keeps in reserve.
    """
    small_share = sizing.small_share(trial.sizes)
    replayed: dict[str, Figures] = {}
    samples = []
    for name in policies:
        policy = name if small_share or name not in built_in_names() else "region"
        if policy not in replayed:
            wanted = FormatOptions(trial.size_bytes, policy=policy)
            run = RunOptions(sizing.trial_ram_bytes(policy, trial.size_bytes, small_share))
            with progress_bar(policy) as progress:
                replayed[policy] = replay(trial.workload, wanted, run, 0, trial.requests, progress)
        samples.append(replace(replayed[policy], policy=name))
    return samples


def _show(plans: list[Plan], choice: Plan, reason: str, model: Model) -> None:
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
    for each in plans:
        if not each.is_possible:
            print(f"\nOne cache of policy {each.policy} cannot be so large.")
    print(
        f"\nDRAM is the index and --ram together, once the cache is full.\n"
        f"Cost and carbon are relative to {choice.policy} on {format_size(base.flash_bytes)} of "
        f"{choice.cheapest}.\nChoose {choice.policy}: {reason}.\n"
        f"Run it with --ram {size_flag(choice.ram_bytes)}, after:\n\n"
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
