"""Pictures of predictions and of their uncertainty.

Each function draws on the Matplotlib axes it is given, or on a new figure, and returns the axes.
Matplotlib comes with the ``plot`` extra.

Example:
    >>> import numpy as np
    >>> from gps_torch import SubspaceGP, problems
    >>> model = SubspaceGP(*problems.rotating_line_data())
    >>> x = np.linspace(0, 2 * np.pi, 200)
    >>> plot_lines(model, x, truth=problems.rotating_line(x)).get_ylabel()
    'angle of the line'
"""

from gps_torch.plots.axes import new_axes as new_axes
from gps_torch.plots.fields import plot_field, plot_folds, plot_variable
from gps_torch.plots.lines import plot_cylinder, plot_lines, plot_paths
from gps_torch.plots.posteriors import plot_coverage, plot_errors, plot_spectrum

__all__ = [
    "plot_coverage",
    "plot_cylinder",
    "plot_errors",
    "plot_field",
    "plot_folds",
    "plot_lines",
    "plot_paths",
    "plot_spectrum",
    "plot_variable",
]
