"""When buffers that have gone idle are written early, so that a crash does not take them.

That costs padding, or under `filter` the whole write, and leaves small runs, which slow lookups.
The first is held to a share of the traffic, beside one allowance a run. The second is held down by
asking for more in the buffers, the more small runs there are.
"""

from collections.abc import Callable, Iterable

from zcachefs.policies.small.runs import Run
from zcachefs.text.units import KIB
from zcachefs.zstorage.device import PAGE_BYTES

_QUIET_SECONDS = 1.9
_TRICKLE_SHARE = 1 / 1024
"""Buffers that grow by less than this meanwhile are idle."""
_TRAFFIC_SHARE = 0.05
_LEAST_BYTES = 64 * KIB
_MORE_A_SMALL_RUN = 1.4
_SMALL_SHARE = 1 / 4
"""Of a batch."""


class Idleness:
    def __init__(self, clock: Callable[[], float], allowance_bytes: int) -> None:
        self._clock = clock
        self._allowance_bytes = allowance_bytes
        self._credit_bytes = float(allowance_bytes)
        self._written_bytes = 0
        self._since = 0.0

    def is_quiet(self, written_bytes: int, buffered_bytes: int) -> bool:
        """To be asked about once a second. `written_bytes` is all that this run has taken."""
        if (growth := written_bytes - self._written_bytes) > buffered_bytes * _TRICKLE_SHARE or (
            growth and not self._written_bytes
        ):
            earned = self._credit_bytes + growth * _TRAFFIC_SHARE
            self._credit_bytes = min(earned, self._allowance_bytes)
            self._written_bytes, self._since = written_bytes, self._clock()
        is_worth_a_look = written_bytes > 0 and buffered_bytes >= _LEAST_BYTES
        return is_worth_a_look and self._clock() - self._since >= _QUIET_SECONDS

    def allows(
        self, buffered_bytes: int, cost_bytes: int, batch_bytes: int, runs: Iterable[Run]
    ) -> bool:
        small_bytes = batch_bytes * _SMALL_SHARE
        small_runs = sum(run.page_count * PAGE_BYTES < small_bytes for run in runs)
        least_bytes = min(_LEAST_BYTES * _MORE_A_SMALL_RUN ** min(small_runs, 64), small_bytes)
        return buffered_bytes >= least_bytes and cost_bytes <= self._credit_bytes

    def pay(self, cost_bytes: int) -> None:
        self._credit_bytes -= cost_bytes
