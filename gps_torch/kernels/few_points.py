"""The warped kernel's values in NumPy, for a frozen model at a few points that need no derivative.

There the count of operations is all that costs, and one of NumPy's takes a quarter as long as PyTorch's.
:class:`Warp` and :class:`Mixture` state the formulas, and a test holds this copy to them.
"""

import numpy as np
from torch import Tensor

from gps_torch.kernels.warp import WIDEST_SPREAD, Warp
from gps_torch.kernels.warped import Mixture


class FewPoints:
    """From test points (m, d) to their correlations (m, l) with the ``warped`` training points (l, d)."""

    def __init__(self, origin: Tensor, width: Tensor, warp: Warp, mixture: Mixture, warped: Tensor) -> None:
        joint, matern = 1 - mixture.additive_weight, mixture.matern_weight
        weights = joint * (1 - matern), joint * matern, mixture.additive_weight * mixture.importance
        self.warp = [part.numpy(force=True).copy() for part in (origin, width, *warp)]
        rates = mixture.half_relevance, mixture.minus_six, mixture.additive_rate
        self.mixture = [part.numpy(force=True).copy() for part in (warped, *rates, *weights)]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        origin, width, one, least, spread, power, total, first_slope, slope_power = self.warp
        unit = (points - origin) / width
        inside = np.minimum(np.maximum(unit, least), one)
        logs, beyond = np.log1p(spread * np.abs(inside)), unit - inside
        warped = np.copysign(np.expm1(power * logs) / total, inside)
        if np.count_nonzero(beyond):
            # Infinity gives NaN, as NaN does, so that the caller can refuse it.
            beyond = np.where(np.isfinite(beyond), beyond.clip(-WIDEST_SPREAD, WIDEST_SPREAD), np.nan)
            slope = first_slope * np.exp(slope_power * logs)
            lag = (one - slope) * beyond
            warped += beyond * (slope + lag * lag / ((one + slope * slope) * (one + beyond * beyond)))
        train, half_relevance, minus_six, additive_rate, smooth, rough, additive = self.mixture
        gaps = np.square(train - warped[:, None])
        exponent = gaps.dot(half_relevance)
        root = np.sqrt(minus_six * exponent)
        joint = smooth * np.exp(exponent) + rough * (one + root) * np.exp(-root)
        return joint + np.exp(gaps * additive_rate).dot(additive)
