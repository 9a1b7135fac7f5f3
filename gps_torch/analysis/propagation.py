"""What uncertain parameters do to a field or a subspace."""

from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from gps_torch.analysis.outputs import (
    SKETCH_WIDTH,
    UNCALIBRATED,
    FieldOutput,
    LoggedOutput,
    MeanSubspace,
    SubspaceOutput,
    choose,
    outputs_of,
    table,
)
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

HEADER = ["root mean square", "mean", "stddev", "model_error"]


class Propagation:
    """What the results for fields and for subspaces share."""

    def __init__(self, output: Any, inputs: Marginals | Sample, progress: bool | None) -> None:
        self._output, self._model, self._inputs, self._progress = output, output.model, inputs, progress

    def _blocks(self, size: int) -> Iterator[Tensor]:
        with progress_bar(self._progress, desc="Sampling", total=self._inputs.count, unit=" samples") as bar:
            for (points,) in self._inputs.blocks(size):
                yield points
                bar.update(len(points))

    def _first(self, count: int) -> tuple[Tensor, ...]:
        """The first samples, in parts that are small enough to predict at."""
        return next(self._inputs.blocks(count))[0].split(self._output.block_size())

    def _error_size(self) -> Tensor:
        """The root mean square over the inputs of the size that the model gives its error."""
        sizes = torch.cat([self._model.predictive_uncertainty(part) for part in self._first(ERROR_SAMPLES)])
        return length(sizes) / len(sizes) ** 0.5

    def _table(self, rows: list[list[str]]) -> str:
        return table(rows, [] if self._output.calibrated else [UNCALIBRATED])


class FieldPropagation(Propagation):
    """A field under uncertain inputs. Each result has the shape of one run, and is formed on demand."""

    @lazy_property
    def _fields(self) -> Any:
        return self._model.posterior(self._model.used_points[:1])

    @lazy_property
    @torch.no_grad()
    def _moments(self) -> tuple[Tensor, Tensor]:
        # The triangular factor of [1, weights] holds the weights' mean, above a root of their covariance.
        factor = self._output.runs.new_zeros(2, 1 + len(self._model.used))
        for points in self._blocks(self._output.block_size()):
            rows = torch.nn.functional.pad(self._model.interpolate(points).weights, (1, 0), value=1.0)
            factor = torch.linalg.qr(torch.cat([factor, rows]), mode="r").R
        fields = self._fields.with_moments(factor[0, 1:] / factor[0, 0], factor[1:, 1:] / factor[0, 0])
        return self._output.restored(fields.mean), self._output.on_grid(fields.stddev)

    @property
    def mean(self) -> Tensor:
        """The mean over the inputs."""
        return self._moments[0]

    @property
    def stddev(self) -> Tensor:
        """The standard deviation that the inputs cause. It leaves out :attr:`model_error`."""
        return self._moments[1]

    @lazy_property
    @torch.no_grad()
    def model_error(self) -> Tensor:
        """The model's own standard deviation, as a root mean square over the inputs."""
        output, fields = self._output, self._fields
        if output.variable is None or not (output.variable.logged or len(output.variable.gaps)):
            return output.on_grid(
                fields.with_moments(fields.weights[0], self._error_size() * fields.shapes).stddev
            )
        points, total = torch.cat(self._first(ERROR_SAMPLES)), torch.zeros_like(self.mean)
        for part in chunks(len(points), total.numel() // 16, points.device):
            total += output.whole.posterior(points[part])[output.name].variance.sum(0)
        return (total / len(points)).sqrt()

    @torch.no_grad()
    def quantile(self, level: Array) -> Tensor:
        """Each cell's quantile over the inputs. A sequence of levels adds a first axis."""
        levels, shape = as_levels(level).to(self._fields.weights), self._fields.event_shape
        result = levels.new_zeros(levels.numel(), *shape)
        for points in self._blocks(KEPT_SAMPLES):
            parts = points.split(self._output.linear().block_size())
            weights = torch.cat([self._model.interpolate(part).weights for part in parts])
            fields = self._fields.with_moments(weights, weights[:0])
            for rows in chunks(shape[0], len(points) * shape[1:].numel(), points.device):
                values = fields.at(rows).mean.quantile(levels.reshape(-1), dim=0)
                result[:, rows] += values * (len(points) / self._inputs.count)
        return self._output.restored(result.reshape(levels.shape + shape))

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The (lower, upper) quantiles between which each cell lies for this fraction of the inputs."""
        lower, upper = self.quantile([(1 - as_level(level)) / 2, (1 + as_level(level)) / 2])
        return lower, upper

    def __getitem__(self, name: str) -> "FieldPropagation":
        return choose({self._output.name: self}, name)

    def _row(self) -> list[str]:
        unit = self._model.data.unit  # Dividing by it before squaring prevents overflow.
        parts = self.mean, self.stddev, self.model_error
        sizes = (unit * (part / unit).square().nanmean().sqrt() for part in parts)
        return [self._output.name, *(f"{size:.3g}" for size in sizes)]

    def __repr__(self) -> str:
        return self._table([HEADER, self._row()])


class LoggedPropagation(FieldPropagation):
    """A logged variable. Its moments are those of the user's values, so each sample's field is formed."""

    @lazy_property
    @torch.no_grad()
    def _moments(self) -> tuple[Tensor, Tensor]:
        output, count = self._output, self._inputs.count
        origin = output.predict(self._first(1)[0])[0]  # Sums about a typical field do not cancel.
        sums = origin.new_zeros(2, len(origin))
        for points in self._blocks(output.block_size()):
            changes = output.predict(points) - origin
            sums += torch.stack([changes.sum(0), changes.square().sum(0)]) / count
        mean, stddev = origin + sums[0], (sums[1] - sums[0].square()).clamp_min(0).sqrt()
        return output.on_grid(output.unit * mean), output.on_grid(output.unit * stddev)


class VariablesPropagation(Mapping[str, FieldPropagation]):
    """The :class:`FieldPropagation` of each of several variables, by name."""

    def __init__(self, parts: dict[str, Any]) -> None:
        self._parts = parts

    def __getitem__(self, name: str) -> FieldPropagation:
        return choose(self._parts, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise AttributeError(
            f"Choose one of the variables {list(self)}, as in result[{next(iter(self))!r}].{name}."
        )

    def __repr__(self) -> str:
        return next(iter(self.values()))._table([HEADER, *(part._row() for part in self.values())])


class SubspacePropagation(Propagation):
    """A subspace under uncertain inputs. Distances are geodesic, in radians.

    Attributes:
        mean_coordinates: The mean in the model's global basis, shape (r, k).
        distances: From the mean, for the samples or the first 16,384 of them.
    """

    def __init__(self, output: Any, inputs: Marginals | Sample, progress: bool | None) -> None:
        super().__init__(output, inputs, progress)
        typical = self._first(2 ** (SKETCH_WIDTH // self._model.k).bit_length())
        mean = MeanSubspace(torch.cat([output.predict(part) for part in typical]))
        for points in self._blocks(output.block_size()):
            mean.add(output.predict(points))
        self.mean_coordinates = mean.coordinates()
        angles = (angles_between(self.mean_coordinates, output.predict(x)) for x in self._first(KEPT_SAMPLES))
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
        :class:`~gps_torch.analysis.propagation.SubspacePropagation`. With several variables,
        ``result["pressure"]`` is that of one.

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
    kinds = {
        FieldOutput: FieldPropagation,
        LoggedOutput: LoggedPropagation,
        SubspaceOutput: SubspacePropagation,
    }
    parts = {name: kinds[type(output)](output, points, progress) for name, output in outputs.items()}
    return VariablesPropagation(parts) if len(parts) > 1 else next(iter(parts.values()))
