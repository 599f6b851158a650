"""Predicts whether an object will be read again, and learns to from samples, round after round.

A round samples one read of each of some objects, waits a window for the reads that follow, scores
the judgement in force against those labels, and fits the next.
"""

import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from operator import mul
from typing import Any

from zcachefs.policies.filter import features
from zcachefs.policies.protocol import Environment
from zcachefs.policies.records import Record

log = logging.getLogger("zcachefs")

_LEAST_SAMPLES, _MOST_SAMPLES = 400, 4096
_DEVICE_BYTES_A_SAMPLE = 1 << 19
_BYTES_A_SAMPLE = 200
_LEAST_OF_A_CLASS = 20
_LEAST_TURNED_AWAY = 0.1
_LEAST_SECONDS_A_FIT = 10
_OTHERS = "*"


@dataclass(slots=True)
class _Sample:
    group: str
    packed: bytes
    closes_at: int
    seen: int = 1
    reads_after: int = 0


class Classifier:
    def __init__(self, env: Environment, written_bytes: Callable[[], int]) -> None:
        """The bytes written to the tier are its clock for the window."""
        self._env = env
        self._written_bytes = written_bytes
        self._window_bytes = int(env.options["window"] * env.storage.capacity_bytes)
        self._can_fit = env.options["classifier"] == "svm" and find_spec("sklearn") is not None
        affordable = env.storage.capacity_bytes // _DEVICE_BYTES_A_SAMPLE
        self._most_samples = min(max(affordable, _LEAST_SAMPLES), _MOST_SAMPLES)
        self._round_start = self._round_end = 0
        self._fitting: threading.Thread | None = None
        self._fitted_at = 0.0
        self._models: dict[str, list[float]] = {}
        self._groups: list[str] = []
        self._quality: dict[str, float] = {}
        self.samples: dict[int, _Sample] = {}

    @property
    def memory_bytes(self) -> int:
        return len(self.samples) * _BYTES_A_SAMPLE

    def score(self, record: Record, packed: bytes) -> float:
        """Above 0 for an object that deserves flash."""
        reads = features.read_count(packed)
        return self._score(self._group_of(record), packed) if reads and self._models else reads

    def note_read(self, record: Record, packed: bytes) -> None:
        """A read in DRAM, which becomes the object's sample with a chance of one in its reads."""
        now = self._written_bytes()
        if now - self._round_start > self._window_bytes:
            return
        closes_at, sample = now + self._window_bytes, self.samples.get(record.key_hash)
        if sample:
            sample.seen += 1
            if self._env.random.random() * sample.seen < 1:
                sample.packed, sample.closes_at, sample.reads_after = packed, closes_at, 0
                self._round_end = closes_at
        elif len(self.samples) < self._most_samples and record.key_hash % 4 == 0:
            self.samples[record.key_hash] = _Sample(self._group_of(record), packed, closes_at)
            self._round_end = closes_at

    def note_lookup(self, key_hash: int) -> None:
        """Wherever the object now is, or if it is gone."""
        sample = self.samples.get(key_hash)
        if sample and self._written_bytes() <= sample.closes_at:
            sample.reads_after += 1

    def end_round_if_due(self) -> None:
        if self._written_bytes() <= max(self._round_end, self._round_start + self._window_bytes):
            return
        samples, self.samples = list(self.samples.values()), {}
        self._round_start = self._written_bytes()
        labelled = [(each, each.reads_after >= self._env.options["threshold"]) for each in samples]
        admitted = [label for each, label in labelled if self._score(each.group, each.packed) > 0]
        if admitted and (good := sum(label for _, label in labelled)):
            self._quality = {
                "precision": sum(admitted) / len(admitted),
                "recall": sum(admitted) / good,
            }
        busy = self._fitting and self._fitting.is_alive()
        if (
            self._can_fit
            and not busy
            and self._env.clock() > self._fitted_at + _LEAST_SECONDS_A_FIT
        ):
            self._start_fitting(labelled)

    def details(self) -> dict[str, Any]:
        in_force = "svm" if self._models else "read-once"
        return {"classifier": in_force, "models": len(self._models), **self._quality}

    def state(self) -> list[Any]:
        return [self._models, self._groups, self._quality, self._fitted_at]

    def restore(self, state: list[Any]) -> None:
        models, groups, quality, fitted_at = state
        self._models = {group: list(map(float, weights)) for group, weights in models.items()}
        self._quality = {name: float(value) for name, value in quality.items()}
        self._groups, self._fitted_at = list(map(str, groups)), float(fitted_at)

    def _score(self, group: str, packed: bytes) -> float:
        weights = self._models.get(group)
        return sum(map(mul, weights, [*features.vector(packed), 1])) if weights else 1.0

    def _group_of(self, record: Record) -> str:
        """The top-level directory, or in the root what comes before a key's first colon."""
        prefix, colon, _ = record.name[:32].partition(b":")
        top = self._env.top_directory(record.space)
        group = f"/{top}" if top else prefix.hex() if colon else _OTHERS
        if group not in self._groups and len(self._groups) < self._env.options["models"] - 1:
            self._groups += [group] * (group != _OTHERS)
        return group if group in self._groups else _OTHERS

    def _start_fitting(self, labelled: list[tuple[_Sample, bool]]) -> None:
        by_group: dict[str, list[tuple[bytes, bool]]] = {}
        for sample, label in labelled:
            by_group.setdefault(sample.group, []).append((sample.packed, label))
        data = {
            group: ([features.vector(packed) for packed, _ in rows], [label for _, label in rows])
            for group, rows in by_group.items()
            if _LEAST_OF_A_CLASS <= sum(label for _, label in rows) <= len(rows) - _LEAST_OF_A_CLASS
        }
        if not data:
            self._models = {}
            return
        self._fitted_at = self._env.clock()
        if self._env.background:
            self._fitting = threading.Thread(target=self._fit, args=(data,), daemon=True)
            self._fitting.start()
        else:
            self._fit(data)

    def _fit(self, data: dict[str, tuple[list[list[float]], list[bool]]]) -> None:
        script = os.path.join(os.path.dirname(__file__), "training.py")
        try:
            given, command = json.dumps(data).encode(), [sys.executable, "-P", script]
            result = subprocess.run(command, input=given, capture_output=True, check=True)
            models = json.loads(result.stdout)
        except (OSError, ValueError, subprocess.SubprocessError) as error:
            log.warning("cannot fit the classifier, so the one in force stays: %s", error)
            return

        def earns_its_place(group: str) -> bool:
            vectors = data[group][0]
            refused = sum(sum(map(mul, models[group], [*each, 1])) <= 0 for each in vectors)
            return refused >= _LEAST_TURNED_AWAY * len(vectors)

        self._models = {group: models[group] for group in data if earns_its_place(group)}
