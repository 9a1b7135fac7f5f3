"""Finding the training runs that the others contradict."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from gps_torch.analysis.outputs import Outputs
from gps_torch.models.calibration.folds import interleaved

CONTRADICTION = 5.0
"""An outlier's ratio of error to expected error is this many times the 90% quantile of the others'."""

NEGLIGIBLE = 0.1
"""An error under this fraction of the runs' typical distance from their mean contradicts nothing."""

FEWEST_WITNESSES = 6
"""Fewer runs than this cannot tell a wrong run from a hard one."""

SUSPECTS = 3
"""So many more runs are set aside than are found to be wrong, since wrong runs hide each other."""


def find_outliers(outputs: Outputs, descend: Callable[..., Any]) -> dict[int, str]:
    """Their indices, each with the variable that is most wrong.

    A wrong run also spoils the predictions of its neighbours, and the kernel. So the worst run is set aside
    and the kernel fitted again, one run at a time. Then the rest judge the runs that were set aside.
    """
    model, suspects = outputs.model, outputs.model.used[:0]
    found: dict[int, str] = {}
    most = min(len(model.used) // 3, len(model.used) - FEWEST_WITNESSES)
    ratios = _cross_validated(outputs, model)
    while len(suspects) < min(most, len(found) + SUSPECTS):
        worst = (ratios / ratios.quantile(0.5, dim=0)).amax(-1).argmax().view(1)
        suspects = torch.cat([suspects, model.used[worst]])
        model = descend(model.fold(worst), model.plans()[0], 25)
        ratios, (errors, own) = _cross_validated(outputs, model), _held_out(outputs, model, suspects)
        rest = outputs.runs[model.used]
        spread = outputs.squared_distances(outputs.centre(rest), rest).quantile(0.5, dim=0).sqrt()
        excess = own / ratios.quantile(0.9, dim=0) * (errors > NEGLIGIBLE * spread + 1e-12)
        verdicts = zip(suspects.tolist(), *(part.tolist() for part in excess.max(-1)), strict=True)
        found = {run: outputs.names[name] for run, times, name in verdicts if times > CONTRADICTION}
    return found


def _held_out(outputs: Outputs, fold: Any, indices: Tensor) -> tuple[Tensor, Tensor]:
    """The errors (c, v) at runs that a fold lacks, and their ratios to the errors that it expects."""
    points = fold.train_inputs[0][indices]
    errors = outputs.squared_distances(outputs.means(fold.posterior(points)), outputs.runs[indices]).sqrt()
    return errors, (errors + 1e-100) / fold.predictive_uncertainty(points).unsqueeze(-1)


def _cross_validated(outputs: Outputs, model: Any) -> Tensor:
    """Those ratios (l, v) for all runs of a model."""
    family = interleaved(model.used_points, 20)
    ratios = [_held_out(outputs, model.fold(held), model.used[held])[1] for held in family]
    return torch.cat(ratios)[torch.cat(family).argsort()]
