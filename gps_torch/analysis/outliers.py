"""Finding the training runs that the others contradict."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gps_torch.analysis.outputs import Output
from gps_torch.models.calibration.folds import interleaved, without

CONTRADICTION = 5.0
"""An outlier's ratio of error to expected error is this many times the 90% quantile of the others'."""

NEGLIGIBLE = 0.1
"""An error under this fraction of the runs' typical distance from their mean contradicts nothing."""

FEWEST_WITNESSES = 6
"""Fewer runs than this cannot tell a wrong run from a hard one."""

SUSPECTS = 3
"""So many more runs are set aside than are found to be wrong, since wrong runs hide each other."""


def find_outliers(output: Output, descend: Callable[..., Any]) -> list[int]:
    """Their indices, in one variable.

    A wrong run also spoils the predictions of its neighbours, and the kernel. So the worst run is set aside
    and the kernel fitted again, one run at a time. Then the rest judge the runs that were set aside.
    """
    output, found = output.linear(), list[int]()
    model, suspects = output.model, output.model.used[:0]
    if (most := min(len(model.used) // 3, len(model.used) - FEWEST_WITNESSES)) < 1:
        return found
    ratios = _cross_validated(output, model)
    while len(suspects) < min(most, len(found) + SUSPECTS):
        worst = ratios.argmax().view(1)
        suspects = torch.cat([suspects, model.used[worst]])
        output = output.of(output.whole.trial(without(model.used, worst)))
        model = descend(output.model.trial(), model.plans()[0], 25)
        ratios, (errors, own) = _cross_validated(output, model), _held_out(output, model, suspects)
        spread = output.squared_distances(output.centre(), output.runs[model.used]).quantile(0.5).sqrt()
        wrong = (own > CONTRADICTION * ratios.quantile(0.9)) & (errors > NEGLIGIBLE * spread + 1e-12)
        found = suspects[wrong].tolist()
    return found


def _held_out(output: Output, fold: Any, indices: Tensor) -> tuple[Tensor, Tensor]:
    """The errors (c,) at runs that a fold lacks, and their ratios to the errors that it expects."""
    points = fold.train_inputs[0][indices]
    errors = output.squared_distances(output.predict(points, fold), output.runs[indices]).sqrt()
    return errors, errors / fold.predictive_uncertainty(points)


def _cross_validated(output: Output, model: Any) -> Tensor:
    """Those ratios (l,) for all runs of a model."""
    family = interleaved(model.used_points, 20)
    ratios = [_held_out(output, model.fold(held), model.used[held])[1] for held in family]
    return torch.cat(ratios)[torch.cat(family).argsort()]
