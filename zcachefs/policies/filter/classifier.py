"""Judges the objects that leave the tier, and learns to from samples of them.

A sample is labelled by the lookups of its key within a window, hit or miss. Each round fits a model
to the older samples, and puts it in force if it beats the rule on the newer, which it has not seen.
"""

import json
import logging
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from zcachefs.policies.filter.features import Evidence
from zcachefs.policies.filter.model import Labelled, Model
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import Record

log = logging.getLogger("zcachefs")

_MOST_SAMPLES = 8192
_BYTES_A_SAMPLE = 320
_MOST_HITS = 4
"""Of a sample, so that a few hot keys do not decide."""
_LEAST_OF_A_CLASS = 20
_UNSEEN_SHARE = 1 / 3
_LEAST_SECONDS_A_FIT = 10
_OTHERS, _EVICTED = "*", "-"
"""Beside the groups that have a model of their own."""


@dataclass(slots=True)
class _Sample:
    group: str
    key_hash: int
    evidence: Evidence
    closes_at: int
    lookups: int = 0
    is_missed: bool = False
    """The write that follows a miss is of the same value."""


class Classifier:
    """Needs the turn, but for `watched`."""

    def __init__(self, env: Environment, ram_bytes: int, written_bytes: Callable[[], int]) -> None:
        """The bytes written to the tier are its clock for the window."""
        self._env = env
        self._written_bytes = written_bytes
        self._window_bytes = max(int(env.options["window"] * env.storage.capacity_bytes), 1)
        self._can_fit = env.options["classifier"] == "svm" and find_spec("sklearn") is not None
        self._per_window = min(ram_bytes // _BYTES_A_SAMPLE, _MOST_SAMPLES) // 2
        self._open: deque[_Sample] = deque()
        self._closed: deque[_Sample] = deque(maxlen=self._per_window)
        self._closed_since_round = 0
        self._fitting: threading.Thread | None = None
        self._fitted_at = self._price = 0.0
        self._models: dict[str, Model] = {}
        self._groups: list[str] = []
        self._quality: dict[str, float] = {}
        self.watched: dict[int, _Sample] = {}
        """By hash. Count each lookup in; take a key out when it is written."""

    def admits(self, record: Record, evidence: Evidence) -> bool:
        return self._admits(self._group_of(record) if self._models else _OTHERS, evidence)

    def rank(self, record: Record, evidence: Evidence) -> float:
        """The higher, the sooner it gets a place in a segment. What passes is above 0."""
        model = self._models.get(self._group_of(record)) if self._models else None
        return model.worth(evidence) - model.least_worth if model else evidence.passes_rule

    def sampling_rate(self, mean_bytes: float) -> float:
        return self._per_window * mean_bytes / self._window_bytes

    def watch(self, record: Record, evidence: Evidence, *, is_evicted: bool = False) -> None:
        """Make a sample of an object that leaves the tier, or that `is_evicted` from flash."""
        if len(self._open) < self._per_window and record.key_hash not in self.watched:
            closes_at = self._written_bytes() + self._window_bytes
            group = _EVICTED if is_evicted else self._group_of(record)
            sample = _Sample(group, record.key_hash, evidence, closes_at)
            self._open.append(sample)
            self.watched[record.key_hash] = sample

    def end_round_if_due(self) -> None:
        """Each time that half of the labelled samples are new."""
        while self._open and self._open[0].closes_at <= self._written_bytes():
            self._closed.append(sample := self._open.popleft())
            self._closed_since_round += 1
            if self.watched.get(sample.key_hash) is sample:
                self.watched.pop(sample.key_hash, None)
        if 2 * self._closed_since_round < self._per_window:
            return
        self._closed_since_round = 0
        threshold = self._env.options["threshold"]
        by_group: dict[str, list[Labelled]] = {}
        for sample in self._closed:
            hits = min(sample.lookups, _MOST_HITS) * (sample.lookups >= threshold)
            by_group.setdefault(sample.group, []).append(Labelled(sample.evidence, hits))
        if len(evicted := by_group.pop(_EVICTED, [])) >= _LEAST_OF_A_CLASS:
            size_bytes = sum(each.evidence.size_bytes for each in evicted)
            self._price = sum(each.hits for each in evicted) / size_bytes
        else:
            self._price /= 2  # What stays on flash goes stale.
        self._measure_quality(by_group)
        is_busy = self._fitting and self._fitting.is_alive()
        is_soon = self._env.clock() <= self._fitted_at + _LEAST_SECONDS_A_FIT
        if self._can_fit and not (is_busy or is_soon):
            self._start_fitting(by_group)

    def details(self) -> dict[str, Any]:
        in_force = "svm" if self._models else "read-once"
        return {"classifier": in_force, "models": len(self._models), **self._quality}

    def state(self) -> list[Any]:
        return [{}, self._groups, self._quality, self._fitted_at, self._models]

    def restore(self, state: list[Any]) -> None:
        """The first item is format 1's models, which had other features."""
        _, groups, quality, fitted_at, *models = state
        for group, (weights, least_worth) in models[0].items() if models else ():
            self._models[group] = Model(list(map(float, weights)), float(least_worth))
        self._quality = {name: float(value) for name, value in quality.items()}
        self._groups, self._fitted_at = list(map(str, groups)), float(fitted_at)

    def _admits(self, group: str, evidence: Evidence) -> bool:
        model = self._models.get(group)
        return model.admits(evidence) if model else evidence.passes_rule

    def _group_of(self, record: Record) -> str:
        """The top-level directory, or in the root what comes before a key's first colon."""
        prefix, colon, _ = record.name[:32].partition(b":")
        top = self._env.top_directory(record.space)
        group = f"/{top}" if top else prefix.hex() if colon else _OTHERS
        if group not in self._groups and len(self._groups) < self._env.options["models"] - 1:
            self._groups += [group] * (group != _OTHERS)
        return group if group in self._groups else _OTHERS

    def _measure_quality(self, by_group: dict[str, list[Labelled]]) -> None:
        """The precision and recall of the models in force, or of the rule."""
        verdicts = [
            (self._admits(group, each.evidence), each.hits > 0)
            for group, samples in by_group.items()
            for each in samples
        ]
        admitted, reused = map(sum, zip((0, 0), *verdicts, strict=True))
        if admitted and reused:
            both = verdicts.count((True, True))
            self._quality = {"precision": both / admitted, "recall": both / reused}

    def _start_fitting(self, by_group: dict[str, list[Labelled]]) -> None:
        data = {}
        for group, samples in by_group.items():
            seen = samples[: round(len(samples) * (1 - _UNSEEN_SHARE))]
            reuses = sum(each.hits > 0 for each in seen)
            if _LEAST_OF_A_CLASS <= reuses <= len(seen) - _LEAST_OF_A_CLASS:
                data[group] = seen, samples[len(seen) :]
        if not data:
            self._models = {}
            return
        self._fitted_at = self._env.clock()
        if self._env.background:
            self._fitting = threading.Thread(target=self._fit, args=(data,), daemon=True)
            self._fitting.start()
        else:
            self._fit(data)

    def _fit(self, data: dict[str, tuple[list[Labelled], list[Labelled]]]) -> None:
        script = os.path.join(os.path.dirname(__file__), "training.py")
        lessons = {
            group: ([each.evidence.vector() for each in seen], [each.hits > 0 for each in seen])
            for group, (seen, _) in data.items()
        }
        try:
            given, command = json.dumps(lessons).encode(), [sys.executable, "-P", script]
            result = subprocess.run(command, input=given, capture_output=True, check=True)
            weights = json.loads(result.stdout)
        except (OSError, ValueError, subprocess.SubprocessError) as error:
            log.warning("cannot fit the classifier, so the one in force stays: %s", error)
            return
        models = {
            group: Model.drawn(weights[group], seen, self._price)
            for group, (seen, _) in data.items()
        }
        self._models = {
            group: model
            for group, model in models.items()
            if model.beats_rule(data[group][1], self._price)
        }
