"""What a full cache keeps: real traces, loads through the mount, real programs, and the cost."""

from benchmarks.eviction import cost, loads, programs, traces
from benchmarks.harness import chosen

if __name__ == "__main__":
    parts = {"traces": traces.compare, "policies": traces.policies, "mount": traces.through_mount}
    parts |= {"loads": loads.compare, "ccache": programs.ccache, "nginx": programs.nginx}
    chosen(parts | {"cost": cost.compare}, __doc__)
