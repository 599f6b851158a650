"""A drive's zones as `zbd report` prints them: a witness that shares no code with ours."""

from typing import NamedTuple

from tests.tools import run

CONDITIONS = {0: None, 1: "empty", 2: "open", 3: "open", 4: "closed", 14: "full"}


class ReportedZone(NamedTuple):
    capacity: int
    written: int
    condition: str | None
    """None for a conventional zone."""


def report(path):
    zones = []
    for line in run("zbd", "report", "-csv", path).splitlines():
        if line[:1].isdigit():
            _, _, start, _, capacity, pointer, state, *_ = line.split(",")
            condition = CONDITIONS[int(state, 16) if "x" in state else int(state)]
            written = int(capacity) if condition == "full" else int(pointer) - int(start)
            zones.append(ReportedZone(int(capacity), written, condition))
    return zones
