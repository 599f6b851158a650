"""Fits the linear SVMs. A process of its own, so that the service never carries scikit-learn.

Reads `{group: [vectors, labels]}` as JSON, and prints `{group: weights, then the intercept}`.
"""

import json
import sys
from typing import Any

_RECALL = 0.99
"""A good object turned away is a miss, and a bad one let in only a write: so lose almost none."""


def fit(vectors: list[list[float]], labels: list[bool]) -> list[float]:
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import LinearSVC

    scaler = StandardScaler().fit(vectors)
    svm = LinearSVC(class_weight="balanced", dual=False).fit(scaler.transform(vectors), labels)
    weights: Any = svm.coef_[0] / scaler.scale_
    good = sorted(weights @ vector for vector, label in zip(vectors, labels, strict=True) if label)
    return [*map(float, weights), 1e-9 - float(good[int(len(good) * (1 - _RECALL))])]


if __name__ == "__main__":
    json.dump({group: fit(*data) for group, data in json.load(sys.stdin).items()}, sys.stdout)
