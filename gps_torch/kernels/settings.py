"""The priors and the bounds of the default kernel, and how its searches are compared."""

import math
from typing import NamedTuple


class Setting(NamedTuple):
    """A normal prior and the bounds of the search, on the logarithm of a positive hyperparameter."""

    centre: float
    deviation: float
    low: float
    high: float
    logarithmic: bool = True

    @property
    def bounds(self) -> tuple[float, float]:
        """The bounds of the hyperparameter itself."""
        return (math.exp(self.low), math.exp(self.high)) if self.logarithmic else (self.low, self.high)


SETTINGS = {
    # From a thirtieth of a parameter's range, up to where the parameter has no effect.
    "lengthscale": Setting(0.0, 1.5, -3.5, 3.0),
    # Halfway between the logarithm and the parameter as it is.
    "power": Setting(0.5, 1.0, -1.5, 2.5, logarithmic=False),
    # Simulations are smooth as a rule, but some have kinks.
    "roughness": Setting(-8.0, 6.0, -22.0, 3.0),
    # The effects of single parameters may be absent, or far larger than their interactions.
    "additive_weight": Setting(-3.0, 3.0, -12.0, 4.0),
    # Every run informs such an effect, so finer detail can be resolved in it.
    "additive_lengthscale": Setting(-1.0, 1.0, -3.0, 1.0),
}

LEAST_NUGGET, MOST_NUGGET = 1e-12, 10.0
"""Where a nugget is sought. The least stands for none: it is of the size of the jitter."""

START_LENGTHSCALES = (0.3, 1.0, 3.0)
START_ROUGHNESS_AND_NUGGET = ((5e-2, 2e-2), (5e-6, LEAST_NUGGET))
"""A search descends from the best combination of these with a linear, a logarithmic and an even warp."""

SHORT_LENGTHSCALE = 1.35
"""The limit of the cautious search. With longer ones, a likelihood can reward poles between the points."""

JUMP_ROUGHNESS = 10.0
"""A kernel that is this rough, and as short as the points' spacing, keeps a jump from ringing beside it."""

INDEPENDENT_ROWS = 3
"""The n rows of a field or a basis are far from independent, so the likelihood counts as that of so many."""

EVIDENCE = 5.0
"""The nats by which noise must win. Simulations are mostly exact, and a nugget would blur them."""

CLEAR_GAIN = 0.99
"""Cross-validated errors within a percent of each other are a tie, which the earlier search wins."""
