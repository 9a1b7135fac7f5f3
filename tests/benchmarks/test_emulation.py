"""The scores of error bars, and the table that compares two versions."""

import math

import numpy as np
import pytest

from benchmarks.emulation import closed_forms, problems, scores
from benchmarks.emulation.__main__ import report, score_fields


def test_the_scores_are_those_of_a_case_worked_by_hand():
    train, truth = np.array([[-1.0, -1.0], [1.0, 1.0]]), np.array([[3.0, 4.0]])
    found = scores.cell_scores(train, truth, truth - [0.0, 1.0], (truth - [1.0, 1.5], truth - [-1.0, 0.5]))
    assert found == pytest.approx(
        {"error": 1 / 5, "interval score": (2 + 1 + 20 * 0.5) / 7, "cell coverage": 0.5}
    )
    bounds = scores.bound_scores(np.array([math.e, 1.0]), np.array([1.0, math.e]))
    assert bounds == pytest.approx({"coverage": 0.5, "pinball loss": (0.9 + 0.1) / 2})


def test_a_problem_is_scored_and_compared_with_saved_scores():
    (task,) = problems.from_closed_forms([closed_forms.ClosedForm(closed_forms.cooling_fin, 1, 6, 0)])
    found = score_fields(task)
    assert 0 < found["error"] < 0.5
    earlier = {name: 2 * value for name, value in found.items()}
    assert "| mean | 0.5 | 0.5 |" in report({task.name: found}, {task.name: earlier})
