"""Fits the linear SVMs. A process of its own, so that the service never carries scikit-learn.

Reads `{group: [vectors, labels]}` as JSON, and prints `{group: weights, then the intercept}`. They
give the log of the odds of reuse, by Platt's scaling of the SVM's margin.
"""

import json
import sys
from typing import Any


def fit(vectors: list[list[float]], labels: list[bool]) -> list[float]:
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import LinearSVC

    scaler = StandardScaler().fit(vectors)
    svm = LinearSVC(class_weight="balanced", dual=False).fit(scaler.transform(vectors), labels)
    weights: Any = svm.coef_[0] / scaler.scale_
    odds = LogisticRegression(C=1000).fit([[weights @ each] for each in vectors], labels)
    return [*map(float, weights * odds.coef_[0, 0]), float(odds.intercept_[0])]


if __name__ == "__main__":
    json.dump({group: fit(*data) for group, data in json.load(sys.stdin).items()}, sys.stdout)
