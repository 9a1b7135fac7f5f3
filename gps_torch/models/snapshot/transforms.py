"""Which variables are predicted in logarithms."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import torch
from torch import Tensor

from gps_torch.kernels import WarpedKernel
from gps_torch.models.calibration.folds import FEWEST_POINTS
from gps_torch.models.core.kriging import Kriging
from gps_torch.models.core.scalar_gp import ScalarGP
from gps_torch.models.snapshot.gaps import filled

Transform: TypeAlias = str | Mapping[str, str | None] | None
"""None, "log" or "auto", for all variables or for each by its name."""

LOG_GAIN = 0.9
"""A logarithm must cut the leave-one-out error to this fraction. It extrapolates less safely."""

TRIAL_CELLS = 1024
"""The two are compared on so many cells."""


def by_variable(transform: Transform, names: Iterable[str]) -> dict[str, str | None]:
    """The checked transform of each variable. One that a dict does not list has none."""
    names = list(names)
    given = transform if isinstance(transform, Mapping) else dict.fromkeys(names, transform)
    if unknown := [key for key in given if key not in names]:
        raise ValueError(f"transform names {unknown}, but the variables are {names}.")
    for kind in given.values():
        if not (kind is None or (isinstance(kind, str) and kind in ("log", "auto", "none"))):
            raise ValueError(f"transform must be None, 'log' or 'auto', or a dict of those; got {kind!r}.")
    return {name: None if given.get(name) == "none" else given.get(name) for name in names}


def take_logs(
    name: str,
    values: Tensor,
    kept: Tensor,
    *,
    transform: Mapping[str, str | None],
    points: Tensor,
    before: Mapping[str, bool] | None = None,
) -> bool:
    """Whether a variable is to be logged. A cell that is zero in every run stays so, and is no obstacle.

    Args:
        name: The variable's name.
        values: Its runs (l, n), with NaN for what is missing.
        kept: Which of them did not fail, shape (l,).
        transform: What the user asked for, by variable.
        points: The runs' points, shape (l, d).
        before: What was chosen before some runs were added. It stands if it can.
    """
    if transform[name] is None or (before is not None and not before[name]):
        return False
    positive = torch.zeros_like(values[0], dtype=torch.bool)
    for row in values:
        positive |= row > 0
    for i, row in enumerate(values):
        if (bad := (row < 0) | (row == 0) & positive).any():
            cause = f"{name!r} is {float(row[bad][0]):g} in run {i}, so it has no logarithm."
            if transform[name] == "log":
                raise ValueError(f"{cause} Use transform='auto', or a dict that leaves this variable out.")
            if before is not None:
                warnings.warn(f"{cause} It is now predicted as it is: fit and calibrate again.", stacklevel=2)
            return False
    if transform[name] == "log" or before is not None:
        return True
    cells = positive.nonzero()[:, 0]
    if len(cells) > TRIAL_CELLS:  # Steps by the golden ratio fall in with no row or column of a grid.
        steps = torch.arange(TRIAL_CELLS, dtype=values.dtype, device=values.device) * (5**0.5 - 1) / 2
        cells = cells[(steps.frac() * len(cells)).long()]
    sample = values[:, cells]
    runs = kept & sample.isfinite().any(-1)
    return int(runs.sum()) > FEWEST_POINTS and _logs_predict_better(points.detach().cpu()[runs], sample[runs])


@torch.no_grad()
def _logs_predict_better(points: Tensor, values: Tensor) -> bool:
    """Compare the least leave-one-out errors, in the user's units, over the default kernel's starts.

    It depends on the data alone, so the choice is made once, and holds however the model is then trained.
    """
    with torch.device("cpu"):
        kernel = WarpedKernel()
        process = ScalarGP(points, kernel, nugget=1.0)
    values = values / values.nan_to_num().max()
    centred = [part - part.nanmean(0) for part in (values, values.log())]
    least = [math.inf, math.inf]
    for start in kernel.plans()[0].starts:
        for name, value in start.items():
            setattr(process if name == "nugget" else kernel, name, value)
        kriging = Kriging.factor(process.train_correlation(), constant_mean=True)
        plain, logs = (kriging.residual_weights() @ filled(part, kriging.precision) for part in centred)
        for i, errors in enumerate((plain, values * (-logs).expm1())):
            least[i] = min(least[i], float(errors.masked_fill(values.isnan(), 0).norm(dim=-1).mean()))
    return least[1] < LOG_GAIN * least[0]
