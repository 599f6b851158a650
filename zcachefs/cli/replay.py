"""Run a trace through the real engine on a temporary image, as a look-aside client would.

TRACE is a file (plain, gzip, bzip2, zstd or xz) or - for standard input: a web server's access
log; a trace of MSR Cambridge, CloudPhysics, Alibaba, Meta, Twitter, Wikimedia or ARC;
oracleGeneral; 'time id size' with spaces; any CSV with a key column, or with offsets and lengths;
or one key a line. Ranges are replayed as blocks. Or it is generated:
  zipf:keys=1M,alpha=1,size=250+-200,sets=0,deletes=0,requests=1M
  unique:size=250+-200,sets=0,rereads=0,window=100k,requests=1M
  CONFIG.json:keys=,requests=,shrink=1       a CacheBench configuration
--policy and --size take several values, with commas between them.
"""

import json
import sys
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from zcachefs.cache.opening import vet_format
from zcachefs.cache.settings import FormatOptions
from zcachefs.cli import flags
from zcachefs.cli.progress import progress_bar
from zcachefs.cli.tables import print_table
from zcachefs.errors import UsageError
from zcachefs.policies.registry import DEFAULT_POLICY, find_policy
from zcachefs.replay import plot
from zcachefs.replay.driver import replay
from zcachefs.replay.figures import Figures
from zcachefs.replay.generated import parse_count
from zcachefs.replay.workloads import ROLES, open_workload, parse_renames
from zcachefs.text.escaping import printable
from zcachefs.text.units import format_count, format_size, parse_size

EXAMPLE = "zcachefs replay zipf --policy region,setgroup --size 32M,64M --ram 8M --plot out.png"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("trace", metavar="TRACE", help="a file, -, or a generator")
    parser.add_argument("--warmup", default="0", metavar="N", help="requests left out of figures")
    parser.add_argument(
        "--limit", metavar="N", help="stop after so many requests, warm-up included"
    )
    parser.add_argument("--object-size", metavar="SIZE", help="of every object or block")
    add_column_option(parser)
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for all random choices")
    parser.add_argument("--json", action="store_true", help="print a list, an object a run")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw a .png, .svg or .pdf")
    flags.add(parser, "format options", flags.FORMAT)
    flags.add(parser, "running", flags.RUN)


def add_column_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="NAME=ROLE",
        help=f"what a column of the trace holds; the roles are {ROLES}",
    )


def run(arguments: Namespace) -> None:
    values, seed = vars(arguments), arguments.seed % 2**63
    caches = _caches(values)
    options = replace(flags.run_options(values), seed=seed)
    warmup = parse_count(arguments.warmup, "--warmup")
    limit = None if arguments.limit is None else parse_count(arguments.limit, "--limit", 1)
    object_bytes = None if arguments.object_size is None else parse_size(arguments.object_size)
    if object_bytes == 0:
        raise UsageError("--object-size must be 1 byte or more")
    if arguments.plot:
        plot.check_plot_path(arguments.plot)
    workload = open_workload(
        arguments.trace,
        object_bytes=object_bytes,
        cache_bytes=max(wanted.size or 0 for wanted in caches),
        seed=seed,
        repeatable=len(caches) > 1,
        renames=parse_renames(arguments.column),
    )
    runs = []
    for wanted in caches:
        with progress_bar(f"{wanted.policy}, {format_size(wanted.size or 0)}") as progress:
            runs.append(replay(workload, wanted, options, warmup, limit, progress))
    if arguments.json:
        print(json.dumps([each.as_json() for each in runs], indent=2))
    else:
        requests = format_count(runs[0].requests, "request")
        print(printable(f"{workload.name}: {workload.description}; {requests}"))
        _show(runs)
    if workload.left_out:
        print(f"zcachefs: {workload.describe_left_out()}", file=sys.stderr)
    if skipped := max(each.too_large for each in runs):
        objects = format_count(skipped, "object was", "objects were")
        print(f"zcachefs: {objects} too large to store", file=sys.stderr)
    if arguments.plot:
        plot.plot(runs, workload.name, arguments.plot)


def _caches(values: flags.Values) -> list[FormatOptions]:
    """Each `--set` goes to the policies that have that option."""
    names = dict.fromkeys(map(str.strip, (values["policy"] or DEFAULT_POLICY).split(",")))
    known = {name: {option.name for option in find_policy(name).options} for name in names}
    anywhere = set().union(*known.values())
    caches = []
    for name in names:
        for size in (values["size"] or "1G").split(","):
            wanted = flags.format_options({**values, "policy": name, "size": size})
            options = {
                option: value
                for option, value in wanted.options.items()
                if option.replace("-", "_") not in anywhere - known[name]
            }
            caches.append(replace(wanted, options=options))
            vet_format(caches[-1])
    return caches


def _show(runs: list[Figures]) -> None:
    def number(value: float | None, digits: int) -> str:
        return "-" if value is None else f"{value:.{digits}f}"

    headers = ["policy", "size", "hit\nratio", "by\nbyte", "WA", "device\nwrote"]
    headers += ["index\nbits", "reads\na hit", "reads\na miss", "requests\na second"]
    rows = [
        [
            each.policy,
            format_size(each.size_bytes),
            number(each.hit_ratio, 4),
            number(each.byte_hit_ratio, 4),
            number(each.write_amplification, 2),
            format_size(each.device_bytes_written),
            number(each.index_bits_per_object, 1),
            number(each.device_reads_per_hit, 2),
            number(each.device_reads_per_miss, 2),
            f"{each.requests_per_second:,.0f}",
        ]
        for each in runs
    ]
    print_table(headers, rows)
