"""Reduced models at any parameter, from a model of the subspace."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from gps_torch.inputs import Array, as_tensor, check_count, check_dense_size, column_names, reordered
from gps_torch.rom.projection import ProjectedSystem
from gps_torch.rom.pymor_models import as_system
from gps_torch.rom.reduced import ReducedModels
from gps_torch.rom.system import Input, ParametricSystem

if TYPE_CHECKING:
    from pymor.models.iosys import LTIModel


@runtime_checkable
class Predictor(Protocol):
    """A model or a baseline that predicts subspaces of its ``global_basis`` (n, r)."""

    parameter_names: tuple[str, ...] | None

    def points(self, x: Array) -> Tensor:
        """Checked parameter points (m, d)."""

    def coordinates(self, test_x: Array) -> Tensor:
        """Bases (m, r, k) in ``global_basis``, for points (m, d)."""


class OutputBands(NamedTuple):
    """Pointwise bands about the outputs of the mean subspace's model.

    Attributes:
        lower: Shape (m, outputs, steps).
        outputs: The outputs themselves, of the same shape.
        upper: Of the same shape.
        unstable: The share of the sampled models that are unstable, shape (m,).
    """

    lower: Tensor
    outputs: Tensor
    upper: Tensor
    unstable: Tensor


class ParametricROM:
    """A system reduced with the subspace that a model predicts at each parameter.

    The system is projected once onto the model's global basis, and again only when that changes. After
    that an affine system's reduced models cost nothing in n, and are differentiable in the parameters
    and the kernel's hyperparameters. A ``LocalSubspaceGP`` has no global basis, so its bases are
    projected onto directly.

    Args:
        system: The full system, or a pyMOR ``LTIModel``. It takes the same points as the model.
        model: Predicts V: a subspace GP, or a baseline that predicts subspaces.
        left_model: Predicts W, for Petrov-Galerkin projection. By default W = V, which is Galerkin's.

    Example:
        >>> from gps_torch import from_snapshots, problems
        >>> problem = problems.reaction_diffusion()
        >>> train_x = problem.design(8)
        >>> model = from_snapshots(train_x, [problem.snapshots(x) for x in train_x], k=5)
        >>> models = ParametricROM(problem.system, model)([0.5, 1.9])
        >>> models.simulate(problem.dt, problem.steps).outputs.shape
        torch.Size([2, 1, 40])
        >>> models.is_stable().tolist()
        [True, True]
    """

    def __init__(
        self, system: "ParametricSystem | LTIModel", model: Predictor, left_model: Predictor | None = None
    ) -> None:
        self.system, self.model, self.left_model = as_system(system), model, left_model
        for name, given in zip(("model", "left_model"), self._models, strict=False):
            if not isinstance(given, Predictor):
                raise ValueError(
                    f"{name} must be a subspace GP or a baseline that predicts subspaces; got "
                    f"{type(given).__name__}. To reduce with bases of your own, use rom.project. "
                    "A baseline that interpolates matrices gives reduced models when called."
                )
        self._sources: Sequence[object] = ()
        self._projection()

    @property
    def _models(self) -> list[Predictor]:
        return [self.model] if self.left_model is None else [self.model, self.left_model]

    def _projection(self) -> ProjectedSystem:
        sources = [self.system, *(getattr(m, "data", m) for m in self._models)]
        if list(map(id, sources)) != list(map(id, self._sources)):
            with torch.inference_mode(False):  # What is kept here may enter a graph later.
                bases = [_global_basis(model) for model in self._models]
                self._projected, self._sources = ProjectedSystem(self.system, bases[0], bases[-1]), sources
        return self._projected

    @property
    def _names(self) -> Sequence[str] | None:
        """The order of a point's entries: the model's if it has names, and otherwise the system's."""
        return self.model.parameter_names or self.system.parameter_names

    def _points(self, x: Array) -> Tensor:
        points = self.model.points(x)
        if self.model.parameter_names is None:
            points = reordered(points, column_names(x), self._names)
        return self.system.points(points, points.shape[1])

    def __call__(self, x: Array) -> ReducedModels:
        """The models of the mean subspaces at the points (m, d), with batch shape (m,)."""
        return self._reduce(x, None)

    def sample(self, x: Array, count: int) -> ReducedModels:
        """Models of subspaces drawn from the posterior, with batch shape (count, m).

        Each subspace is cut down to its part inside the global basis, which keeps the cost free of n.
        Draws at different points are independent, and so are those of V and W.
        """
        return self._reduce(x, check_count(count, "count"))

    def _reduce(self, x: Array, count: int | None) -> ReducedModels:
        points = self._points(x)
        right, *left = (
            _coordinates(model, reordered(points, self._names, model.parameter_names), count)
            for model in self._models
        )
        if left and left[0].shape[-1] != right.shape[-1]:
            raise ValueError(
                f"model has k = {right.shape[-1]} and left_model {left[0].shape[-1]}; they must agree."
            )
        return self._projection()(reordered(points, self._names, self.system.parameter_names), right, *left)

    @torch.no_grad()
    def output_bands(
        self,
        x: Array,
        dt: float,
        steps: int,
        u: Input = 1.0,
        x0: Array | None = None,
        *,
        level: float = 0.9,
        samples: int = 200,
    ) -> OutputBands:
        """Bands about the predicted outputs that hold ``level`` of the sampled models' outputs.

        They show what the uncertainty of the subspace does to the outputs, not the error of keeping only
        k modes. Calibrate the model first. The bands are symmetric because any disturbance of a good
        subspace tends to push an output the same way, so that the samples' own quantiles can miss even
        the prediction. An unstable sample counts as infinitely far away.

        Args:
            x: Parameter points, shape (m, d).
            dt: The time step, as in :meth:`ReducedModels.simulate`.
            steps: The number of steps.
            u: The input.
            x0: The full initial state.
            level: The share of the samples within the band, at each time and output.
            samples: How many subspaces to draw at each point.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
        rank = math.ceil(level * check_count(samples, "samples") - 1e-9)
        points = self._points(x)
        outputs = self(points).simulate(dt, steps, u, x0).outputs
        widths, unstable = [], []
        for point, centre in zip(points.split(1), outputs, strict=True):
            drawn = self.sample(point, samples)[:, 0]
            stable = drawn.is_stable()
            gaps = (drawn.simulate(dt, steps, u, x0).outputs - centre).abs()
            widths.append(
                torch.where(stable[:, None, None], gaps, math.inf).kthvalue(max(rank, 1), dim=0).values
            )
            unstable.append(1 - stable.to(gaps.dtype).mean())
        width = torch.stack(widths)
        return OutputBands(outputs - width, outputs, outputs + width, torch.stack(unstable))


def _global_basis(model: Any) -> Tensor | None:
    """Q in memory, or None for a model whose coordinates are the bases themselves."""
    if not getattr(model, "has_global_basis", True):
        return None
    basis = model.global_basis
    if isinstance(basis, Tensor):
        return basis
    check_dense_size(basis.shape, "The global basis", "Pass a few predicted bases to rom.project instead.")
    return as_tensor(basis, "global_basis").to(model.device)


def _coordinates(model: Any, points: Tensor, count: int | None) -> Tensor:
    """The mean (m, r, k), or ``count`` draws (count, m, r, k)."""
    if count is None:
        return model.coordinates(points)
    if not hasattr(model, "predict"):
        raise ValueError(f"{type(model).__name__} has no posterior to sample; use a subspace GP.")
    return model.predict(points).rsample_coordinates((count,))
