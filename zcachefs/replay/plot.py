"""Draws hit ratio and write amplification: against size if sizes differ, otherwise over time."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from zcachefs.errors import UsageError, device_error
from zcachefs.replay.figures import Figures, Sample
from zcachefs.text.units import format_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".svg", ".pdf")
_POINTS = 50
_MARKERS = "osD^v"


def check_plot_path(path: Path) -> None:
    """Raise now what `plot` would raise after the replay."""
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"--plot {str(path)!r}: end the name with {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise UsageError(f"--plot {str(path)!r}: there is no folder {str(path.parent)!r}")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise UsageError("--plot needs matplotlib: pip install matplotlib") from None


def plot(runs: Sequence[Figures], title: str, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure(figsize=(8, 6), dpi=120, layout="constrained")
    hits, wear = figure.subplots(2, sharex=True)
    if len({run.size_bytes for run in runs}) > 1:
        _against_size(runs, hits, wear)
    else:
        title += f" at {format_size(runs[0].size_bytes)}"
        _over_time(runs, hits, wear)
    figure.suptitle(title, parse_math=False, wrap=True)
    hits.set_ylabel("hit ratio")
    hits.yaxis.set_major_formatter(PercentFormatter(1))
    hits.legend(frameon=False)
    wear.set_ylabel("write amplification")
    wear.set_ylim(0, max(1.25, wear.get_ylim()[1] * 1.05))
    wear.axhline(1, color="grey", linewidth=0.8, linestyle=":")
    for axes in (hits, wear):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    try:
        figure.savefig(path)
    except OSError as error:
        raise device_error(f"cannot write {str(path)!r}", error) from error


def _against_size(runs: Sequence[Figures], hits: "Axes", wear: "Axes") -> None:
    policies = dict.fromkeys(run.policy for run in runs)
    for policy, marker in zip(policies, itertools.cycle(_MARKERS)):
        own = sorted((run for run in runs if run.policy == policy), key=lambda run: run.size_bytes)
        sizes = [run.size_bytes for run in own]
        hits.plot(sizes, [run.hit_ratio for run in own], marker=marker, label=policy)
        wear.plot(sizes, [run.write_amplification for run in own], marker=marker)
    sizes = sorted({run.size_bytes for run in runs})
    wear.set_xscale("log", base=2)
    wear.set_xticks(sizes, [format_size(size) for size in sizes], rotation=30 * (len(sizes) > 6))
    wear.minorticks_off()
    wear.set_xlabel("cache size")


def _over_time(runs: Sequence[Figures], hits: "Axes", wear: "Axes") -> None:
    """The hit ratio is that of each stretch. WA is cumulative: buffers make each stretch lumpy."""
    from matplotlib.ticker import EngFormatter

    for run in runs:
        points = _thinned(run.timeline)
        stretches = [later.since(earlier) for earlier, later in itertools.pairwise(points)]
        requests = [point.requests for point in points[1:]]
        marker = "o" if len(requests) < 5 else ""
        hit_ratios = [_or_gap(stretch.hit_ratio) for stretch in stretches]
        hits.plot(requests, hit_ratios, marker=marker, label=run.policy)
        so_far = [_or_gap(point.since(points[0]).write_amplification) for point in points[1:]]
        wear.plot(requests, so_far, marker=marker)
    total = runs[0].timeline[-1].requests
    if warmup := total - runs[0].requests:
        hits.axvspan(0, warmup, color="grey", alpha=0.12, linewidth=0, label="warm-up")
        wear.axvspan(0, warmup, color="grey", alpha=0.12, linewidth=0)
    hits.set_ylim(0, 1.02)
    wear.set_xlim(0, total * 1.01)
    wear.xaxis.set_major_formatter(EngFormatter(sep=""))
    wear.set_xlabel("requests")
    wear.set_title("since the first request", loc="left", fontsize="small", color="grey")
    hits.set_title("in each stretch of requests", loc="left", fontsize="small", color="grey")


def _thinned(timeline: list[Sample]) -> list[Sample]:
    step = max(1, len(timeline) // _POINTS)
    return [*timeline[: max(1, len(timeline) - step) : step], timeline[-1]]


def _or_gap(value: float | None) -> float:
    return math.nan if value is None else value
