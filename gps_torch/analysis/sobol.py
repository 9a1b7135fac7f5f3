"""Sobol indices, from the mean squared distances between predictions.

Take independent points A and B, and let C_j be A with parameter j from B. If D is the mean squared distance
between the outputs at two of them, then D(A, B) is twice the variance. The first-order index of parameter j
is 1 - D(B, C_j) / D(A, B), and its total index is D(A, C_j) / D(A, B). These are Jansen's estimators.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from gps_torch.analysis.outputs import UNCALIBRATED, Outputs, outputs_of, table
from gps_torch.analysis.sampling import SAMPLES, Marginals, parameter_names
from gps_torch.distributions.process import covariance_root
from gps_torch.fitting import progress_bar
from gps_torch.inputs import as_level
from gps_torch.models import Model
from gps_torch.models.calibration.constants import HEAVIEST_TAIL
from gps_torch.models.snapshot.paths import error_correlation
from gps_torch.plots.reports import plot_indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GROUPS = 8
"""The samples are summed in this many groups, whose scatter gives the sampling error."""

PATHS, PATH_POINTS, SHAPES = 200, 1024, 64
"""The intervals rest on so many paths, at about so many points, along so many held-out residuals."""


def stencil(pair: Tensor) -> Tensor:
    """The points A, B and all C_j, shape (d + 2, m, d), given A and B (2, m, d)."""
    swapped = torch.eye(pair.shape[-1], dtype=torch.bool, device=pair.device).unsqueeze(1)
    return torch.cat([pair, torch.where(swapped, pair[1], pair[0])])


def over_pairs(function: Callable[[Tensor, Tensor], Tensor], values: Tensor) -> Tensor:
    """A function of the values at a :func:`stencil`'s pairs: (A, B), each (B, C_j), and each (A, C_j)."""
    a, b, c = values[:1], values[1:2], values[2:]
    return torch.cat([function(a, b), function(b, c), function(a, c)])


def indices(distances: Tensor, least: float | Tensor = 0.0) -> Tensor:
    """The first-order and the total ones (2, d, ...), from D :func:`over_pairs` (2 d + 1, ...).

    They are zero where D(A, B) does not exceed ``least``.
    """
    first, total = (distances[1:] / distances[0]).unflatten(0, (2, -1))
    return torch.stack([1 - first, total]).clamp(0, 1).where(~(distances[0] <= least), 0.0)


class Sensitivity:
    """What :func:`sensitivity` found. It prints as a table.

    With several variables, ``result["pressure"]`` is the same for one of them, and the result itself has
    the means of their indices. Intervals and maps are computed when they are first asked for.

    Attributes:
        names: Those of the d parameters.
    """

    def __init__(self, outputs: Outputs, inputs: Marginals, progress: bool | None) -> None:
        self._outputs, self._inputs, self.names = outputs, inputs, parameter_names(outputs.model)
        self._chosen, self._shared = slice(None), dict[str, Tensor]()
        shape = (GROUPS, 2 * len(self.names) + 1, len(outputs.names))
        self._groups, done = outputs.runs.new_zeros(shape), 0
        with progress_bar(progress, desc="Sampling", total=inputs.count, unit=" samples") as bar:
            for points in self._stencils():
                distances = over_pairs(outputs.squared_distances, outputs.predict(points))
                self._groups[GROUPS * done // inputs.count] += distances.sum(1) / inputs.count
                done += points.shape[1]
                bar.update(points.shape[1])
        self._distances = self._groups.sum(0)

    def _stencils(self) -> Iterator[Tensor]:
        size = min(self._outputs.block_size(len(self.names) + 2), self._inputs.count // GROUPS)
        return map(stencil, self._inputs.blocks(size, copies=2))

    def __getitem__(self, variable: str) -> Sensitivity:
        if variable not in (names := self._outputs.names):
            raise KeyError(f"There is no variable {variable!r}; the model has {list(names)}.")
        part = copy.copy(self)
        part._chosen = slice(names.index(variable), names.index(variable) + 1)
        return part

    def _indices(self, distances: Tensor) -> Tensor:
        """The mean indices (2, d, ...) of the chosen variables that vary, given D (2 d + 1, ..., v)."""
        varies = (self._distances[0] > 0)[self._chosen]
        return (indices(distances[..., self._chosen]) * varies).sum(-1) / varies.sum().clamp_min(1)

    @property
    def first(self) -> Tensor:
        """The fraction of the variance that each parameter explains on its own, shape (d,)."""
        return self._indices(self._distances)[0]

    @property
    def total(self) -> Tensor:
        """The fraction that each parameter has a part in, alone or together with others, shape (d,)."""
        return self._indices(self._distances)[1]

    def first_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The (lower, upper) ends for :attr:`first`. They count the model's error and that of sampling."""
        return self._interval(0, level)

    def total_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The same for :attr:`total`."""
        return self._interval(1, level)

    @torch.no_grad()
    def _interval(self, kind: int, level: float) -> tuple[Tensor, Tensor]:
        level, estimate = as_level(level), self._indices(self._distances)[kind]
        if "paths" not in self._shared:
            self._shared["paths"] = path_distances(self._outputs, self._inputs)
        paths = self._indices(self._distances.unsqueeze(1) + self._shared["paths"])[kind]
        model_error = (paths - estimate.unsqueeze(-1)).abs().quantile(level, dim=-1)
        jackknife = self._indices((self._distances - self._groups).movedim(0, 1))[kind]
        sampling = jackknife.std(-1) * (GROUPS - 1) / GROUPS**0.5 * stdtrit(GROUPS - 1, (1 + level) / 2)
        half_width = model_error.hypot(sampling)
        return (estimate - half_width).clamp_min(0), (estimate + half_width).clamp_max(1)

    @property
    def first_map(self) -> Tensor:
        """:attr:`first` in each cell of a field, shape (d, ...). It is zero where the field never varies."""
        return self._maps()[0]

    @property
    def total_map(self) -> Tensor:
        """The same for :attr:`total`."""
        return self._maps()[1]

    @torch.no_grad()
    def _maps(self) -> Tensor:
        if hasattr(self._outputs.model, "k"):
            raise ValueError("A subspace has no cells to map. Use first and total, or a SnapshotGP.")
        if "maps" not in self._shared:
            factor = self._distances.new_zeros(len(self._distances), 0, len(self._outputs.model.used))
            for points in self._stencils():
                posterior = self._outputs.model.posterior(points)
                differences = over_pairs(torch.sub, posterior.weights)
                factor = torch.linalg.qr(torch.cat([factor, differences], 1), mode="r").R
            variances = posterior.with_moments(factor[:, 0], factor).variance
            self._shared["maps"] = indices(variances, 1e-24 * variances.max())
        return self._shared["maps"]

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
        return table(rows, [] if self._outputs.calibrated else [UNCALIBRATED])


def path_distances(outputs: Outputs, inputs: Marginals) -> Tensor:
    """How far D on posterior paths lies from D on the mean, shape (2 d + 1, paths, v).

    A path adds to the mean an error of the model's own size: a sum of held-out residuals, each times a
    draw of the scalar process's posterior error. The change that this makes is far less noisy than D
    itself, so it is measured on the first samples alone, however many there are.
    """
    model, d = outputs.model, outputs.model.used_points.shape[1]
    rows = max(16, 2 ** (PATH_POINTS // (d + 2) - 1).bit_length())
    points = stencil(next(inputs.blocks(min(rows, 128), copies=2)))
    flat, (truths, guesses) = points.flatten(0, 1), _residuals(outputs)
    norms = outputs.squared_distances(truths, guesses).sqrt()
    norms = norms.clamp_min(1e-6 * norms.amax(0) + 1e-150)

    def along(means: Tensor) -> Tensor:
        """The inner products (m, p, v) with the unit residuals, less a constant."""
        pairs = zip(guesses, truths, strict=True)
        gains = [outputs.squared_distances(y, means) - outputs.squared_distances(x, means) for y, x in pairs]
        return torch.stack(gains, 1) / (2 * norms)

    parts = flat.split(outputs.block_size())
    overlaps = torch.cat([along(outputs.predict(part)) for part in parts]).unflatten(0, points.shape[:2])
    overlaps, gram = over_pairs(torch.sub, overlaps), (along(truths) - along(guesses)) / norms.unsqueeze(1)
    sizes = torch.cat([outputs.error_sizes(part) for part in parts]).unsqueeze(1) / len(norms) ** 0.5
    # Each path takes its own window of one pool of processes. A local model may have too many runs to factor.
    generator, scalar = np.random.default_rng(0), model.trial(model.used[model.spread_out(PATH_POINTS)])
    normals = flat.new_tensor(generator.standard_normal((len(flat), len(norms) + PATHS)))
    pool, changes = covariance_root(error_correlation(scalar, flat)) @ normals, []
    for i, scale in enumerate(np.exp(HEAVIEST_TAIL * generator.standard_normal(PATHS)).tolist()):
        errors = scale * sizes * pool[:, i : i + len(norms), None]
        errors = over_pairs(torch.sub, errors.unflatten(0, points.shape[:2]))
        changes.append(
            (errors * (2 * overlaps + torch.einsum("...pv,pqv->...qv", errors, gram))).sum(2).mean(1)
        )
    return torch.stack(changes, 1)


def _residuals(outputs: Outputs) -> tuple[Tensor, Tensor]:
    """Some training runs, and their predictions by folds that lack them."""
    model, chosen = outputs.model, outputs.model.spread_out(SHAPES)
    family = [chosen[first::GROUPS] for first in range(min(GROUPS, len(chosen)))]
    guesses = [outputs.means(model.fold(held).posterior(model.used_points[held])) for held in family]
    return outputs.runs[model.used[torch.cat(family)]], torch.cat(guesses)


@torch.no_grad()
def sensitivity(
    model: Model, inputs: Any = None, *, samples: int = SAMPLES, seed: int = 0, progress: bool | None = None
) -> Sensitivity:
    """The Sobol indices of each parameter: the fractions of the output's variance that it accounts for.

    A field's variance is summed over its cells and times, in the model's ``product`` if it has one. A
    subspace's is that of its projector, so it does not depend on the bases.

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
    marginals = Marginals(outputs.model, inputs, samples, seed)
    first, second = next(marginals.blocks(1024, copies=2))
    if torch.equal(first, second):
        raise ValueError("inputs fixes every parameter, so nothing varies. Give at least one a distribution.")
    return Sensitivity(outputs, marginals, progress)
