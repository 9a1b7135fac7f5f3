"""Scores of a prediction and of its 90% error bars. The interval score and the pinball loss are proper."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
Scores = dict[str, float]
LEVEL = 0.9


def cell_scores(train: Values, truth: Values, mean: Values, ends: tuple[Values, Values] | None) -> Scores:
    """Of one variable: the error and the interval score, relative to the truth's spread, and the coverage."""
    spread = truth - train.mean(0)
    scores = {"error": float(np.linalg.norm(mean - truth) / np.linalg.norm(spread))}
    if ends is None:
        return scores
    lower, upper = ends
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    # A cell that varies by less than the compression may lose counts as constant.
    varies = np.ptp(train, axis=0) > 1e-9 * np.abs(train).max()
    return scores | {
        "interval score": float((upper - lower + 2 / (1 - LEVEL) * outside).sum() / np.abs(spread).sum()),
        "cell coverage": float((outside == 0)[:, varies].mean()),
    }


def bound_scores(errors: Values, bounds: Values) -> Scores:
    """Of the bounds (m,) on whole errors (m,): the fraction that they cover, and their pinball loss."""
    gaps = np.log(errors / bounds)
    return {
        "coverage": float((gaps <= 0).mean()),
        "pinball loss": float(np.maximum(LEVEL * gaps, (LEVEL - 1) * gaps).mean()),
    }


def averaged(by_variable: Mapping[str, Scores]) -> Scores:
    """Each score's mean over the variables."""
    rows = list(by_variable.values())
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
