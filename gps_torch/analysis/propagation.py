"""What uncertain parameters do to a field or a subspace."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from gps_torch.analysis.outputs import SKETCH_WIDTH, UNCALIBRATED, MeanSubspace, Outputs, outputs_of, table
from gps_torch.analysis.sampling import SAMPLES, Marginals, Sample, is_sample
from gps_torch.distributions.base import as_levels
from gps_torch.fitting import progress_bar
from gps_torch.grassmann import angles_between
from gps_torch.inputs import Array, as_level
from gps_torch.linalg.dense import chunks, length
from gps_torch.models import Model

KEPT_SAMPLES = 2**14
"""No more samples than this are kept at a time. With more, a quantile is the mean of such blocks' own."""

ERROR_SAMPLES = 256
"""The model's own error is averaged over this many samples."""


class Propagation:
    """What the results for fields and for subspaces share."""

    def __init__(self, outputs: Outputs, inputs: Marginals | Sample, progress: bool | None) -> None:
        self._outputs, self._model, self._inputs, self._progress = outputs, outputs.model, inputs, progress

    def _blocks(self, size: int) -> Iterator[Tensor]:
        with progress_bar(self._progress, desc="Sampling", total=self._inputs.count, unit=" samples") as bar:
            for (points,) in self._inputs.blocks(size):
                yield points
                bar.update(len(points))

    def _first(self, count: int) -> tuple[Tensor, ...]:
        """The first samples, in parts that are small enough to predict at."""
        return next(self._inputs.blocks(count))[0].split(self._outputs.block_size())

    def _error_size(self) -> Tensor:
        """The root mean square over the inputs of the size that the model gives its error."""
        sizes = torch.cat([self._model.predictive_uncertainty(part) for part in self._first(ERROR_SAMPLES)])
        return length(sizes) / len(sizes) ** 0.5

    def _table(self, rows: list[list[str]]) -> str:
        return table(rows, [] if self._outputs.calibrated else [UNCALIBRATED])


class FieldPropagation(Propagation):
    """A field under uncertain inputs. Each result has the shape of one run, and is formed on demand."""

    def __init__(self, outputs: Outputs, inputs: Marginals | Sample, progress: bool | None) -> None:
        super().__init__(outputs, inputs, progress)
        # The triangular factor of [1, weights] holds the weights' mean, above a root of their covariance.
        factor = outputs.runs.new_zeros(2, 1 + len(self._model.used))
        for points in self._blocks(outputs.block_size()):
            self._fields = self._model.posterior(points)
            rows = torch.nn.functional.pad(self._fields.weights, (1, 0), value=1.0)
            factor = torch.linalg.qr(torch.cat([factor, rows]), mode="r").R
        self._weights, self._factor = factor[0, 1:] / factor[0, 0], factor[1:, 1:] / factor[0, 0]

    @lazy_property
    @torch.no_grad()
    def mean(self) -> Tensor:
        """The mean over the inputs."""
        return self._fields.with_moments(self._weights, self._factor).mean

    @lazy_property
    @torch.no_grad()
    def stddev(self) -> Tensor:
        """The standard deviation that the inputs cause. It leaves out :attr:`model_error`."""
        return self._fields.with_moments(self._weights, self._factor).stddev

    @lazy_property
    @torch.no_grad()
    def model_error(self) -> Tensor:
        """The model's own standard deviation, as a root mean square over the inputs."""
        return self._fields.with_moments(self._weights, self._error_size() * self._fields.shapes).stddev

    @torch.no_grad()
    def quantile(self, level: Array) -> Tensor:
        """Each cell's quantile over the inputs. A sequence of levels adds a first axis."""
        levels = as_levels(level).to(self._weights)
        result = self.mean.new_zeros(levels.numel(), *self.mean.shape)
        for points in self._blocks(KEPT_SAMPLES):
            parts = points.split(self._outputs.block_size())
            weights = torch.cat([self._model.posterior(part).weights for part in parts])
            fields = self._fields.with_moments(weights, self._factor)
            for rows in chunks(len(self.mean), len(points) * self.mean[0].numel(), points.device):
                values = fields.at(rows).mean.quantile(levels.reshape(-1), dim=0)
                result[:, rows] += values * (len(points) / self._inputs.count)
        return result.reshape(levels.shape + self.mean.shape)

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The (lower, upper) quantiles between which each cell lies for this fraction of the inputs."""
        lower, upper = self.quantile([(1 - as_level(level)) / 2, (1 + as_level(level)) / 2])
        return lower, upper

    def __repr__(self) -> str:
        sizes = [
            f"{part.square().nanmean().sqrt():.3g}" for part in (self.mean, self.stddev, self.model_error)
        ]
        return self._table([["root mean square", "mean", "stddev", "model_error"], ["field", *sizes]])


class SubspacePropagation(Propagation):
    """A subspace under uncertain inputs. Distances are geodesic, in radians.

    Attributes:
        mean_coordinates: The mean in the model's global basis, shape (r, k).
        distances: From the mean, for the samples or the first 16,384 of them.
    """

    def __init__(self, outputs: Outputs, inputs: Marginals | Sample, progress: bool | None) -> None:
        super().__init__(outputs, inputs, progress)
        typical = self._first(2 ** (SKETCH_WIDTH // self._model.k).bit_length())
        mean = MeanSubspace(torch.cat([outputs.predict(part) for part in typical]))
        for points in self._blocks(outputs.block_size()):
            mean.add(outputs.predict(points))
        self.mean_coordinates = mean.coordinates()
        angles = (
            angles_between(self.mean_coordinates, outputs.predict(x)) for x in self._first(KEPT_SAMPLES)
        )
        self.distances = torch.cat([length(part) for part in angles])

    @property
    def mean(self) -> Tensor:
        """An orthonormal basis (n, k) of the subspace whose projector is nearest to the mean projector."""
        return self._model.lift(self.mean_coordinates)

    @property
    def stddev(self) -> Tensor:
        """The root mean square of the :attr:`distances`. It leaves out :attr:`model_error`."""
        return self.distances.square().mean().sqrt()

    @lazy_property
    @torch.no_grad()
    def model_error(self) -> Tensor:
        """The model's own median radius, as a root mean square over the inputs."""
        return self._error_size()

    def quantile(self, level: Array) -> Tensor:
        """The radius about the mean within which the subspace lies for this fraction of the inputs."""
        return self.distances.quantile(as_levels(level).to(self.distances))

    def __repr__(self) -> str:
        sizes = [f"{part:.3g}" for part in (self.stddev, *self.quantile([0.5, 0.9]), self.model_error)]
        return self._table([["radians", "stddev", "median", "90%", "model_error"], ["distance", *sizes]])


@torch.no_grad()
def propagate(
    model: Model, inputs: Any = None, *, samples: int = SAMPLES, seed: int = 0, progress: bool | None = None
) -> Any:
    """The mean, the deviation and the quantiles of the output when the parameters are uncertain.

    These describe the model's mean prediction. Its own error is reported apart, as ``model_error``.

    Args:
        model: Any trained model. It does not change.
        inputs: As for :func:`sensitivity`. Or else samples (s, d), such as NUTS draws, which may be
            correlated; or a frame or a dict of them by name. All of them are used.
        samples: How many to draw from distributions, rounded up to a power of 2.
        seed: It scrambles the Sobol points. The global random state is not used.
        progress: Whether to show progress. By default it appears once the work has taken 3 seconds.

    Returns:
        A :class:`~gps_torch.analysis.propagation.FieldPropagation`, or a
        :class:`~gps_torch.analysis.propagation.SubspacePropagation`.

    Warns:
        UserWarning: If a parameter reaches far outside its training range.

    Example:
        >>> from scipy.stats import norm
        >>> from gps_torch import SnapshotGP, fit
        >>> x = torch.linspace(0, 4, 9, dtype=torch.float64)
        >>> result = propagate(fit(SnapshotGP(x, torch.stack([x, x**2], -1))), [norm(2, 0.5)])
        >>> result.mean.numpy().round(2), result.stddev.numpy().round(1)
        (array([2.  , 4.25]), array([0.5, 2. ]))
    """
    outputs = outputs_of(model)
    points = Sample(model, inputs) if is_sample(inputs) else Marginals(model, inputs, samples, seed)
    return (SubspacePropagation if hasattr(model, "k") else FieldPropagation)(outputs, points, progress)
