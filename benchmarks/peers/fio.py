"""What the device can do, by fio."""

import json
import subprocess
from pathlib import Path

from benchmarks.harness import stretches_of
from benchmarks.peers.turns import Round


def fio(*flags: str) -> Round:
    """Counts requests."""
    output = subprocess.check_output(["fio", "--name=job", "--output-format=json", *flags])
    job = json.loads(output[output.index(b"{") :])["jobs"][0]
    done = next(job[kind] for kind in ("read", "write", "trim") if job[kind]["total_ios"])
    waits = done["clat_ns"]["percentile"]
    cpu_us = 10 * (job["usr_cpu"] + job["sys_cpu"]) * job["job_runtime"] / done["total_ios"]
    return Round(done["iops"], cpu_us, waits["50.000000"] / 1000, waits["99.000000"] / 1000)


def direct_reads(image: Path, depth: int) -> Round:
    flags = "--bs=4k", "--direct=1", "--ioengine=io_uring", f"--iodepth={depth}"
    return _random_reads(image, *flags)


def cached_reads(image: Path, size_bytes: int) -> Round:
    return _random_reads(image, f"--bs={size_bytes}", "--invalidate=0", "--ioengine=psync")


def _random_reads(image: Path, *flags: str) -> Round:
    """From the longest stretch that has no hole: a hole costs no read."""
    with open(image, "rb") as file:
        size, start = max((end - start, start) for start, end in stretches_of(file.fileno()))
    return fio(
        *(f"--filename={image}", "--readonly", f"--offset={start}", f"--size={size}"),
        *("--rw=randread", *flags, "--runtime=2", "--time_based"),
    )
