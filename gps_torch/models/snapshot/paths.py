"""Joint posterior draws of fields at many points."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn, Self

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from gps_torch.distributions.process import USE_REPARAMETERISER, covariance_root, unit_diagonal
from gps_torch.inputs import check_memory
from gps_torch.models.core.repeats import typical_spacing
from gps_torch.models.core.scalar_gp import ScalarGP
from gps_torch.models.snapshot.fields import Fields


def error_correlation(model: ScalarGP, points: Tensor) -> Tensor:
    """The correlations (m, m) of the scalar process's posterior error, between checked points (m, d).

    A nugget stands for what varies faster than the runs can resolve. So its part of the error is the same
    at two near points, and unrelated at points that lie as far apart as the runs do.
    """
    check_memory((len(points),) * 2, "The points' covariance", "Use a coarser grid.", model.device, 8)
    kriging = model.cached_kriging()
    result = model.interpolate(points, kriging)
    covariance = model.correlation(points) - result.whitened.mT @ result.whitened
    if model.constant_mean:
        ones = torch.linalg.solve_triangular(kriging.tril, torch.ones_like(kriging.tril[:, :1]), upper=False)
        missing = 1 - ones.mT @ result.whitened
        covariance = covariance + missing.mT @ missing / ones.square().sum()
    free = ~result.pinned
    covariance = (covariance * (free[:, None] & free)).diagonal_scatter(result.noise)
    scaled = 3 * model.unit_points(points) / typical_spacing(len(model.used), model.used_points)
    unresolved = torch.exp(-(scaled[:, None] - scaled).square().sum(-1) / 2)
    return unit_diagonal(covariance + (model.nugget + kriging.jitter) * unresolved)


class FieldPaths(TorchDistribution):
    """The joint posterior of the fields at m points, as ``model.paths(x)`` returns it.

    A draw has shape (m, n, t), or (m, n) for steady fields, or m grids of a named variable. Its error
    has one random size throughout, and each of its shapes is multiplied by the scalar process's posterior
    error. So paths are as smooth as the kernel, and their marginals are ``model(x)``. Infer a latent path
    through ``SubspaceReparam``.

    Attributes:
        marginals: The prediction at the m points.
        correlation: That of the errors, shape (m, m).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(self, marginals: Fields, correlation: Tensor, name: str | None = None) -> None:
        self.marginals, self.correlation, self._name = marginals, correlation, name
        self._like = correlation.new_empty(()).detach()
        super().__init__(torch.Size(), marginals.batch_shape + marginals.event_shape, validate_args=False)

    def __getitem__(self, name: str) -> "FieldPaths":
        return VariablePaths({self._name: self} if self._name else {})[name]

    @constraints.dependent_property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        """That of ``model(x)``."""
        return self.marginals.mean.expand(self.shape())

    @property
    def variance(self) -> Tensor:
        """That of ``model(x)``."""
        return self.marginals.variance.expand(self.shape())

    def at(self, rows: Any) -> "FieldPaths":
        """The same paths at some rows or sensors, as for ``model(x).at``. They cost nothing in n."""
        return FieldPaths(self.marginals.at(rows), self.correlation).expand(self.batch_shape)

    @property
    def standard_normal_shape(self) -> torch.Size:
        """One entry for the size of the error, and one for each of its shapes at each point."""
        return torch.Size((1 + len(self.correlation) * self.marginals.shapes.shape[-2],))

    def from_standard_normal(self, z: Tensor) -> Tensor:
        """Map standard Gaussians ``(..., *standard_normal_shape)`` to draws."""
        errors = covariance_root(self.correlation) @ z[..., 1:].unflatten(-1, (len(self.correlation), -1))
        return self.marginals._fields(self.marginals.perturbed_weights(z[..., :1], errors))

    def to_standard_normal(self, fields: Tensor) -> None:
        """There is no way back, so inference starts from a draw."""

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Reparameterised draws, shape ``(*sample_shape, m, n, t)``."""
        return self.from_standard_normal(self._standard_normal(sample_shape))

    def _standard_normal(self, sample_shape: Sequence[int]) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, *self.standard_normal_shape)
        check_memory(shape, "The draws", "Ask for fewer.", self._like.device, 4)
        return self._like.new_empty(shape).normal_()

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        """A batch of independent paths."""
        expanded = copy.copy(self)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def log_prob(self, value: Tensor) -> Tensor:
        """Always raises ``NotImplementedError``."""
        raise NotImplementedError(
            f"Paths lie in the span of the training runs, so they have no density. {USE_REPARAMETERISER} "
            "For the likelihood of readings, use model(x).observe."
        )

    def __repr__(self) -> str:
        return f"FieldPaths(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"


class VariablePaths(dict[str, FieldPaths]):
    """The paths of each named variable. If there is only one, its paths stand in for this dict."""

    def rsample(self, sample_shape: Sequence[int] = ()) -> dict[str, Tensor]:
        """Draws of all variables. Those that have the same runs err together, as their residuals do."""
        normals = {part.standard_normal_shape: part for part in self.values()}
        shared = {shape: part._standard_normal(sample_shape) for shape, part in normals.items()}
        return {
            name: one.from_standard_normal(shared[one.standard_normal_shape]) for name, one in self.items()
        }

    def sample(self, sample_shape: Sequence[int] = ()) -> dict[str, Tensor]:
        """:meth:`rsample`, without a gradient."""
        with torch.no_grad():
            return self.rsample(sample_shape)

    def __call__(self, sample_shape: Sequence[int] = ()) -> NoReturn:
        raise ValueError(f"pyro.sample takes one variable's paths, such as paths[{next(iter(self))!r}].")

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(f"There is no variable {name!r}; the model has {list(self)}.")


def paths_at(model: Any, points: Tensor) -> FieldPaths | VariablePaths:
    """Those of a ``SnapshotGP``, at checked points (m, d)."""
    prediction = model.posterior(points)
    if not model.variables:
        return FieldPaths(prediction, error_correlation(model, points), model.grid and model.grid.name)
    each = VariablePaths()
    for name, fields in prediction.items():
        each[name] = FieldPaths(fields, error_correlation(fields.deviations._model, points), name)
    return each if len(each) > 1 else each[name]
