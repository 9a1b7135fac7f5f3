"""Every tuned constant that sizes an error bar, for all models."""

LEVEL = 0.9
"""The credible level at which a prediction's distribution is matched to the folds. It is the usual one."""

MOST_FOLDS = 10
"""A fold then lacks a tenth of the runs at most, which its nominal error allows for."""

REFIT_EVALUATIONS = 6
"""A fold starts from the kernel of all the runs. The first few steps remove what it learned from its own."""

LOCAL_WEIGHT = 0.5
"""The error's size comes half from the nearby runs, which show a hard region, and half from all of them."""

TRANSFER_WIDTH = 1.0
"""Where test points lie much nearer the runs than the folds do, error / nominal is unsure by a factor of e.

Folds cannot show this, however many they are, since all of them span the same doubled gap.
"""

HEAVIEST_TAIL = 0.5
"""The limit on the random scale of an error, as a spread of its logarithm. Heavier tails break up paths."""

WIDEST_ANGLE = 1.4
"""A subspace's error is measured by the tangents of its angles, up to this one. They diverge at pi / 2."""

THINNEST_DESIGN = 0.02
"""A design that extends less than this fraction of its box in some direction says nothing of that one."""

BROAD_WEIGHT = 0.1
"""The probability of the readings' broad component. Far from the truth, any weight lets it dominate."""

SHIFT_WEIGHT = 0.7
"""The weight of errors along the field's derivatives, which readings cannot tell from a change of x."""

INDEPENDENT_TIMES = 4
"""A sensor's error is smooth in time, so however often it is read, that counts as so many times at most."""

MARGIN = 0.25
"""The readings' broad component has a constant size up to this many box widths outside the training box."""
