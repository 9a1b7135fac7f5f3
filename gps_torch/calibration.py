"""Making the posterior's width agree with the errors that the model really makes."""

import math
import warnings
from functools import cache
from typing import TypeVar

import torch
from scipy.optimize import brentq

from gps_torch.distributions.radius import default_draws, radius
from gps_torch.models import SubspaceModel

Model = TypeVar("Model", bound=SubspaceModel)

HIGHEST_CONCENTRATION = 1e24
"""Where the folds are predicted exactly, the search for a concentration stops here."""


@torch.no_grad()
def calibrate(model: Model) -> Model:
    """Set ``model.concentration`` from the leave-one-out errors, and return the model.

    When n is much larger than k, the paper's posterior ranks errors well but is far too wide. The
    concentration kappa >= 1 multiplies the k leading principal variances. It is chosen so that the
    median, over the folds, of error / median radius is 1. The mean does not change, and the posterior
    still widens to the uniform law far from the data. Call this again after the kernel or the data change.

    Warns:
        UserWarning: If the posterior is too narrow even at kappa = 1.

    Example:
        >>> from gps_torch import SubspaceGP
        >>> x = torch.linspace(0, 1, 6, dtype=torch.float64)
        >>> bumps = torch.exp(-(torch.linspace(0, 1, 200) - x[:, None]).square()).unsqueeze(-1)
        >>> calibrate(SubspaceGP(x, bumps)).concentration > 100
        True
    """
    with model._without_twins():
        folds, k = model.leave_one_out(), model.k
    errors = torch.linalg.vector_norm(folds.angles(), dim=-1)
    variances, noise = folds.covariance.variances(), folds.covariance.noise
    half = errors.new_full((), 0.5)

    @cache
    def misfit(log_concentration: float) -> float:
        scaled = torch.cat([math.exp(log_concentration) * variances[:, :k], variances[:, k:]], -1)
        radii = radius(scaled, noise, model.n, k, half, default_draws(k) // 5)
        return float((errors / radii).quantile(0.5).clamp_min(1e-300).log())

    low, high, limit = 0.0, 0.0, math.log(HIGHEST_CONCENTRATION)
    while misfit(high) < 0 and high < limit:
        # A small radius falls as the root of kappa, and a large one more slowly.
        low, high = high, min(limit, high + 1 - 2 * misfit(high))
    if misfit(0.0) > math.log(2):
        warnings.warn(
            f"The leave-one-out errors are {math.exp(misfit(0.0)):.1f} times the median radii, and "
            "calibration can only narrow those. Expect too little coverage; fit the model, add a nugget, "
            "or shorten the length-scale.",
            stacklevel=3,
        )
    if misfit(low) < 0 < misfit(high):
        high = brentq(misfit, low, high, xtol=1e-3)
    model.concentration = math.exp(high)
    return model
