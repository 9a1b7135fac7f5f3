"""Which parameters matter: Sobol indices, with intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from gps_torch.analysis.distances import Distances, indices
from gps_torch.analysis.outputs import UNCALIBRATED, choose, outputs_of, table
from gps_torch.analysis.sampling import SAMPLES, Marginals, parameter_names
from gps_torch.fitting import progress_bar
from gps_torch.inputs import as_level
from gps_torch.models import Model
from gps_torch.plots.reports import plot_indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sensitivity:
    """What :func:`sensitivity` found. It prints as a table.

    With several variables, ``result["pressure"]`` is the same for one of them, and the result itself has
    the means of their indices. Intervals and maps are computed when they are first asked for.

    Attributes:
        names: Those of the d parameters.
    """

    def __init__(self, names: tuple[str, ...], parts: dict[str, Distances]) -> None:
        self.names, self._parts = names, parts
        self._varying = [part for part in parts.values() if part.mean[0] > 0] or list(parts.values())

    def __getitem__(self, variable: str) -> Sensitivity:
        return Sensitivity(self.names, {variable: choose(self._parts, variable)})

    def _indices(self, attribute: str) -> Tensor:
        """Those of one attribute of the :class:`Distances`, as a mean over the variables, (2, d, ...)."""
        each = [indices(getattr(part, attribute)) for part in self._varying]
        count = min(one.shape[-1] for one in each)  # A variable that few runs have may have fewer folds.
        return torch.stack([one[..., :count] for one in each]).mean(0)

    @property
    def first(self) -> Tensor:
        """The fraction of the variance that each parameter explains on its own, shape (d,)."""
        return self._indices("mean")[0]

    @property
    def total(self) -> Tensor:
        """The fraction that each parameter has a part in, alone or together with others, shape (d,)."""
        return self._indices("mean")[1]

    def first_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The (lower, upper) ends for :attr:`first`. They count the model's error and that of sampling."""
        return self._interval(0, as_level(level))

    def total_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The same for :attr:`total`."""
        return self._interval(1, as_level(level))

    @torch.no_grad()
    def _interval(self, kind: int, level: float) -> tuple[Tensor, Tensor]:
        estimate = self._indices("mean")[kind]
        half_width = (self._indices("on_paths")[kind] - estimate.unsqueeze(-1)).abs().quantile(level, dim=-1)
        for jackknife in (self._indices("without_runs")[kind], self._indices("without_samples")[kind]):
            count = jackknife.shape[-1]
            factor = float(stdtrit(count - 1, (1 + level) / 2) * (count - 1) / np.sqrt(count))
            half_width = half_width.hypot(factor * jackknife.std(-1))
        return (estimate - half_width).clamp_min(0), (estimate + half_width).clamp_max(1)

    @property
    def first_map(self) -> Tensor:
        """:attr:`first` in each cell, shape (d, ...). It is 0 where the field is constant, NaN if masked."""
        return self._maps()[0]

    @property
    def total_map(self) -> Tensor:
        """The same for :attr:`total`."""
        return self._maps()[1]

    @torch.no_grad()
    def _maps(self) -> Tensor:
        first, *others = self._parts
        if others:
            raise ValueError(f"Each variable has its own map. Choose one, as in result[{first!r}].total_map.")
        return self._parts[first].maps

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both indices of each parameter as bars with their 90% intervals, and return the axes."""
        return plot_indices(self.names, self._columns(), ax)

    def _columns(self) -> dict[str, tuple[Tensor, Tensor, Tensor]]:
        return {"first": (self.first, *self.first_interval()), "total": (self.total, *self.total_interval())}

    def __repr__(self) -> str:
        rows = [["parameter", "first", "90% interval", "total", "90% interval"], *([n] for n in self.names)]
        for column in self._columns().values():
            for row, (value, low, high) in zip(rows[1:], torch.stack(column, -1).tolist(), strict=True):
                row += [f"{value:.3f}", f"{low:.3f} to {high:.3f}"]
        notes = [] if self._varying[0].output.calibrated else [UNCALIBRATED]
        if len(self._parts) > 1:
            notes.append(f"These are means over {list(self._parts)}. For one variable, use result[name].")
        return table(rows, notes)


@torch.no_grad()
def sensitivity(
    model: Model, inputs: Any = None, *, samples: int = SAMPLES, seed: int = 0, progress: bool | None = None
) -> Sensitivity:
    """The Sobol indices of each parameter: the fractions of the output's variance that it accounts for.

    A field's variance is summed over its cells and times, in the model's ``product`` if it has one. A
    subspace's is that of its projector, so it does not depend on the bases. A logged variable's is that of
    the user's values, not of their logarithms.

    Args:
        model: Any trained model. It does not change.
        inputs: A list, or a dict by name, with a SciPy, PyTorch or Pyro distribution for each parameter.
            A number fixes a parameter, and None leaves it uniform over its training range, as all are by
            default. The parameters are independent.
        samples: How many to draw, rounded up to a power of 2. Each costs d + 2 predictions.
        seed: It scrambles the Sobol points. The global random state is not used.
        progress: Whether to show progress. By default it appears once the work has taken 3 seconds.

    Warns:
        UserWarning: If a parameter's distribution reaches far outside its training range.

    Example:
        >>> from gps_torch import SnapshotGP, fit
        >>> x = np.random.default_rng(0).random((20, 2))
        >>> runs = x @ [[3.0, 0.0], [0.0, 1.0]]
        >>> sensitivity(fit(SnapshotGP(x, runs))).total.numpy().round(1)
        array([0.9, 0.1])
    """
    outputs = outputs_of(model)
    marginals = Marginals(model, inputs, samples, seed)
    first, second = next(marginals.blocks(1024, copies=2))
    if torch.equal(first, second):
        raise ValueError("inputs fixes every parameter, so nothing varies. Give at least one a distribution.")
    with progress_bar(
        progress, desc="Sampling", total=marginals.count * len(outputs), unit=" samples"
    ) as bar:
        parts = {name: Distances(output, marginals, bar) for name, output in outputs.items()}
    return Sensitivity(parameter_names(model), parts)
