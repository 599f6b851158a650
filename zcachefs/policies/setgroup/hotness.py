"""Which objects of the oldest set-groups are in use, and so worth writing back."""

from collections.abc import Callable

from zcachefs.gc.watermarks import HIGH_SHARE
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import Record
from zcachefs.policies.setgroup.layout import Layout
from zcachefs.policies.small.steps import PAGES_A_STEP, Steps


class Hotness:
    def __init__(self, env: Environment, layout: Layout) -> None:
        self._env = env
        self._storage = env.storage
        self._layout = layout
        self._cooled_at = 0

    def track(self) -> None:
        """Call after each flush: the groups that have grown old get a bit for each object."""
        options, groups = self._env.options, self._layout.groups
        if not options["writeback"]:
            return
        tick = self._storage.tick
        cools = tick - self._cooled_at > options["cooling"] * self._storage.capacity_bytes
        self._cooled_at = tick if cools else self._cooled_at
        for group in groups[len(groups) - round(len(groups) * options["hotness"]) :]:
            if cools:
                self._layout.cool(group)
            if group.hot is None and not group.harvested:
                group.hot = bytearray(group.record_count // 8 + 1)

    def harvest(self, take: Callable[[Record], None]) -> Steps[None]:
        """The hot objects of the groups that the next flush may push out, each group's once."""
        oldest = self._layout.groups[::-1]
        at_risk = 3 + int(len(oldest) * HIGH_SHARE)  # One collection may take several.
        for group in oldest[:at_risk]:
            hot, group.hot, group.harvested = group.hot, None, True
            if not hot or not any(hot):
                continue
            now_ms = self._env.now_ms
            for page in group.run.pages(self._storage):
                for at, record in enumerate(page.records(self._env.hasher), page.ordinal):
                    is_hot = at < 8 * len(hot) and hot[at // 8] >> at % 8 & 1
                    if is_hot and not 0 < record.expires_ms <= now_ms:
                        take(record)
                if page.number % PAGES_A_STEP == 0:
                    yield
