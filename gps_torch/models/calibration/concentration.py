"""The calibration of the paper's posterior, by one number."""

import math
import warnings
from collections.abc import Callable
from functools import cache

from scipy.optimize import brentq
from torch import Tensor

HIGHEST_CONCENTRATION = 1e24
"""Where the folds are predicted exactly, the search for a concentration stops here."""


def fitted_concentration(errors: Tensor, median_radii: Callable[[float], Tensor]) -> float:
    """The kappa >= 1 at which the median of ``errors / median_radii(kappa)`` is 1."""

    @cache
    def misfit(log_concentration: float) -> float:
        radii = median_radii(math.exp(log_concentration))
        return float((errors / radii).quantile(0.5).clamp_min(1e-300).log())

    low, high, limit = 0.0, 0.0, math.log(HIGHEST_CONCENTRATION)
    while misfit(high) < 0 and high < limit:
        # A small radius falls as the root of kappa, and a large one more slowly.
        low, high = high, min(limit, high + 1 - 2 * misfit(high))
    if misfit(0.0) > math.log(2):
        warnings.warn(
            f"The cross-validated errors are {math.exp(misfit(0.0)):.1f} times the median radii, and "
            "calibration can only narrow those. Expect too little coverage; fit the model, add a nugget, "
            "or shorten the length-scale.",
            stacklevel=6,
        )
    if misfit(low) < 0 < misfit(high):
        high = brentq(misfit, low, high, xtol=1e-3)
    return math.exp(high)
