"""The mean squared distances between predictions that Sobol indices are made of, and their errors.

Take independent points A and B, and let C_j be A with parameter j from B. If D is the mean squared distance
between the outputs at two of them, then D(A, B) is twice the variance. The first-order index of parameter j
is 1 - D(B, C_j) / D(A, B), and its total index is D(A, C_j) / D(A, B). These are Jansen's estimators.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from gps_torch.analysis.outputs import FieldOutput, LoggedOutput, Output
from gps_torch.analysis.sampling import Marginals
from gps_torch.distributions.process import covariance_root
from gps_torch.models.calibration.constants import HEAVIEST_TAIL
from gps_torch.models.calibration.folds import interleaved
from gps_torch.models.core.repeats import typical_spacing
from gps_torch.models.snapshot.paths import error_correlation

GROUPS = 8
"""A jackknife leaves out each of this many groups, of the samples or of the runs."""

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


def indices(distances: Tensor) -> Tensor:
    """The first-order and the total ones (2, d, ...), from D (2 d + 1, ...). They are 0 if nothing varies."""
    first, total = (distances[1:] / distances[0]).unflatten(0, (2, -1))
    return torch.stack([total.minimum(1 - first), total]).clamp(0, 1).masked_fill(distances[0] <= 0, 0.0)


class Distances:
    """D for one variable, :func:`over_pairs`, and what it would be on other samples, runs and paths.

    What other runs or paths change is far less noisy than D itself. So it is measured on the first samples
    alone, and memory does not grow with their number.

    Attributes:
        mean: D, shape (2 d + 1,).
        without_samples: D without each group of samples, up to a factor, shape (2 d + 1, groups).
    """

    def __init__(self, output: Output, inputs: Marginals, bar: tqdm) -> None:
        self.output, self._inputs, self._d = output, inputs, output.model.used_points.shape[1]
        groups, done = output.runs.new_zeros(2 * self._d + 1, GROUPS), 0
        for points in self._stencils():
            groups[:, GROUPS * done // inputs.count] += self._summed(points) / inputs.count
            done += points.shape[1]
            bar.update(points.shape[1])
        self.mean = groups.sum(-1)
        self.without_samples = self.mean.unsqueeze(-1) - groups

    def _stencils(self) -> Iterator[Tensor]:
        size = min(self.output.block_size(self._d + 2), self._inputs.count // GROUPS)
        return map(stencil, self._inputs.blocks(size, copies=2))

    def _summed(self, points: Tensor, model: Any = None) -> Tensor:
        parts = (
            self.output.predict(part, model) for part in points.split(self.output.block_size(len(points)), 1)
        )
        return torch.cat([over_pairs(self.output.squared_distances, part) for part in parts], 1).sum(1)

    @cached_property
    def _first(self) -> Tensor:
        rows = min(128, max(16, 2 ** (PATH_POINTS // (self._d + 2)).bit_length()))
        return stencil(next(self._inputs.blocks(rows, copies=2)))

    @cached_property
    def _folds(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each fold's D on the first samples. Then some held-out runs, and the folds' predictions of them."""
        output, model = self.output, self.output.model
        sums, truths, guesses = [], [], []
        for held in interleaved(model.used_points, GROUPS):
            fold, runs = model.fold(held), model.used[held[:: -(-len(model.used) // SHAPES)]]
            sums.append(self._summed(self._first, fold))
            guesses.append(output.predict(model.train_inputs[0][runs], fold))
            truths.append(output.runs[runs].where(~output.runs[runs].isnan(), guesses[-1]))
        return torch.stack(sums, -1), torch.cat(truths), torch.cat(guesses)

    @cached_property
    def without_runs(self) -> Tensor:
        """D without each group of runs, shape (2 d + 1, groups). It shows what rests on few of them."""
        changes = self._folds[0] - self._summed(self._first).unsqueeze(-1)
        return self.mean.unsqueeze(-1) + changes / self._first.shape[1]

    @cached_property
    def on_paths(self) -> Tensor:
        """D on random paths, shape (2 d + 1, paths).

        A path adds to the mean an error of the model's own size: a sum of held-out residuals, each times one
        of the :func:`error_processes`. Only the inner products of the residuals and the means are needed.
        """
        output, points, (_, truths, guesses) = self.output, self._first.flatten(0, 1), self._folds
        squared, shape = output.squared_distances, self._first.shape[:2]
        norms = squared(truths, guesses).sqrt()
        norms = norms.clamp_min(1e-6 * norms.max() + 1e-150)

        def along(means: Tensor) -> Tensor:
            """The inner products (m, p) with the unit residuals, less a constant."""
            gains = [
                squared(guess, means) - squared(truth, means)
                for guess, truth in zip(guesses, truths, strict=True)
            ]
            return torch.stack(gains, 1) / (2 * norms)

        parts = points.split(output.block_size())
        overlaps = torch.cat([along(output.predict(part)) for part in parts])
        overlaps = over_pairs(torch.sub, overlaps.unflatten(0, shape))
        gram = (along(truths) - along(guesses)) / norms.unsqueeze(-1)
        sizes = torch.cat([output.error_sizes(part) for part in parts]).unsqueeze(-1) / len(norms) ** 0.5
        changes = []
        for processes in error_processes(output.model, points, len(norms)):
            errors = over_pairs(torch.sub, (sizes * processes).unflatten(0, shape))
            changes.append((errors * (2 * overlaps + errors @ gram)).sum(-1).mean(-1))
        return self.mean.unsqueeze(-1) + torch.stack(changes, -1)

    @cached_property
    def maps(self) -> Tensor:
        """The :func:`indices` of each cell, shape (2, d, ...)."""
        output, model = self.output, self.output.model
        if not isinstance(output, FieldOutput):
            raise ValueError("A subspace has no cells to map. Use first and total, or a SnapshotGP.")
        if isinstance(output, LoggedOutput):
            cells = output.runs.new_zeros(len(self.mean), output.runs.shape[1])
            for points in self._stencils():
                cells += over_pairs(torch.sub, output.predict(points)).square().sum(1)
            return output.on_grid(indices(cells))
        # A field is linear in its weights, so a root of their differences' second moment gives each cell's D.
        factor = self.mean.new_zeros(len(self.mean), 0, len(model.used))
        for points in self._stencils():
            differences = over_pairs(torch.sub, model.interpolate(points).weights)
            factor = torch.linalg.qr(torch.cat([factor, differences], 1), mode="r").R
        cells = model.posterior(model.used_points[:1]).with_moments(factor[:, 0], factor).stddev
        rounding = 0.0 if output.variable else max(model.data.lost, 1e-13) * model.data.unit / model.n**0.5
        return output.on_grid(
            indices((cells / cells.max().clamp_min(1e-300)).square() * (cells[0] > rounding))
        )


def error_processes(model: Any, points: Tensor, count: int) -> Iterator[Tensor]:
    """For each path, so many processes (m, count) of variance 1, times one random scale of median 1.

    In half of the paths they are the scalar process's posterior error. But a kernel that was fitted to few
    runs can be wrong about which parameters the error depends on. So in the other half they are waves in a
    random subset of the parameters, which are too short for the runs to resolve.
    """
    generator, d = np.random.default_rng(0), points.shape[1]
    scalar = model.trial(model.used[model.spread_out(PATH_POINTS)])  # A local model has too many to factor.
    normals = points.new_tensor(generator.standard_normal((len(points), count + PATHS // 2)))
    pool = covariance_root(error_correlation(scalar, points)) @ normals
    scaled = 2 * model.unit_points(points) / typical_spacing(len(model.used), model.used_points)
    for i in range(PATHS // 2):
        subset = generator.permutation(d) < generator.integers(1, d + 1)
        frequencies = points.new_tensor(generator.standard_normal((d, count)) * subset[:, None])
        waves = 2**0.5 * torch.cos(
            scaled @ frequencies + points.new_tensor(2 * np.pi * generator.random(count))
        )
        for processes in (pool[:, i : i + count], waves):
            yield float(np.exp(HEAVIEST_TAIL * generator.standard_normal())) * processes
