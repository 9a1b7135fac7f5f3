"""Reduced models at any parameter, from a model of the subspace."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import torch
from torch import Tensor

from gps_torch.inputs import MOST_DRAWS, Array, as_level, check_count
from gps_torch.rom.cache import Reduction
from gps_torch.rom.derivatives import plainly, refuse_vmap, without_derivative
from gps_torch.rom.implicit_euler import Input
from gps_torch.rom.pymor.models import as_system
from gps_torch.rom.reduced_models import ReducedModels
from gps_torch.rom.solution import Solution, ToleranceWarning
from gps_torch.rom.system import ParametricSystem, as_positive, predictor_points

if TYPE_CHECKING:
    from pymor.models.interface import Model

Result = TypeVar("Result")

FULL_SOLVES = 50
"""By default, checking the estimates of one call costs no more than the default budget of greedy training."""


@runtime_checkable
class Predictor(Protocol):
    """A model or a baseline that predicts subspaces of its ``global_basis`` (n, r)."""

    parameter_names: tuple[str, ...] | None

    def points(self, x: Array) -> Tensor:
        """Checked parameter points (m, d)."""

    def coordinates(self, test_x: Array) -> Tensor:
        """Bases (m, r, k) in ``global_basis``, for points (m, d). A model of ``any_order`` takes k too."""


class OutputBands(NamedTuple):
    """Pointwise bands about the outputs of the mean subspace's model.

    Attributes:
        lower: Shape (m, outputs, steps).
        outputs: The outputs themselves, of the same shape.
        upper: Of the same shape.
        unstable: The fraction of the sampled models that are unstable, shape (m,).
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
        system: The full system, or a pyMOR model. It takes the same points as the model.
        model: Predicts V: a ``SnapshotGP``, a subspace GP, or a baseline that predicts subspaces.
        left_model: Predicts W, for Petrov-Galerkin projection. By default W = V, which is Galerkin's.
        order: The order of the reduced models. A ``SnapshotGP`` needs this or a tolerance. Any other model
            has its own k, and goes beyond it with the leading directions of its global basis.
        tolerance: The relative error for :meth:`solve` to meet, with the least order at each point.
        full_solves: The most points at which one call of :meth:`solve` may solve the full model. It does so
            only where it cannot otherwise estimate the error reliably.

    Example:
        >>> from gps_torch import from_snapshots, problems
        >>> problem = problems.reaction_diffusion()
        >>> train_x = problem.design(8)
        >>> model = from_snapshots(train_x, [problem.snapshots(x) for x in train_x], k=5)
        >>> solution = ParametricROM(problem.system, model).solve([0.5, 1.9], problem.dt, problem.steps)
        >>> solution.outputs.shape, (solution.error < 1e-2).tolist()
        (torch.Size([2, 1, 40]), [True, True])
    """

    order: int | None = None
    tolerance: float | None = None
    full_solves: int = FULL_SOLVES
    _reduction: Reduction | None = None

    def __init__(
        self,
        system: "ParametricSystem | Model",
        model: Predictor,
        left_model: Predictor | None = None,
        *,
        order: int | None = None,
        tolerance: float | None = None,
        full_solves: int = FULL_SOLVES,
    ) -> None:
        self.system, self.model, self.left_model = as_system(system), model, left_model
        for name, given in zip(("model", "left_model"), self._models, strict=False):
            if not isinstance(given, Predictor):
                raise ValueError(
                    f"{name} must be a SnapshotGP, a subspace GP or a baseline that predicts subspaces; got "
                    f"{type(given).__name__}. To reduce with bases of your own, use rom.project. "
                    "A baseline that interpolates matrices gives reduced models when called."
                )
        if order is not None and tolerance is not None:
            raise ValueError("Give order or tolerance, not both: the tolerance chooses the order.")
        self.order = None if order is None else check_count(order, "order")
        self.tolerance = None if tolerance is None else as_positive(tolerance, "tolerance")
        self.full_solves = check_count(full_solves, "full_solves", 0)
        self._consistently(lambda reduction: reduction.check(self.order, self.tolerance))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _reduction=None)  # The cache may be that of another release.

    @property
    def _models(self) -> list[Any]:
        return [self.model] if self.left_model is None else [self.model, self.left_model]

    def _consistently(self, work: Callable[[Reduction], Result]) -> Result:
        """Work with the projection of the models' present data, and again if a thread replaces those."""
        while True:
            reduction = self._reduction
            if reduction is None or not reduction.is_of(self.system, self._models):
                reduction = self._reduction = plainly(Reduction, self.system, self._models)
            try:
                result = work(reduction)
            except (RuntimeError, ValueError):
                if reduction.is_of(self.system, self._models):
                    raise
            else:
                if reduction.is_of(self.system, self._models):
                    return result

    def _points(self, x: Array) -> Tensor:
        """Checked points (..., m, d), in the model's order if it has names, or else in the system's."""
        points = predictor_points(
            self.model.points, x, self.model.parameter_names, self.system.parameter_names
        )
        return self.system.points(points, points.shape[-1])

    def solve(
        self,
        x: Array,
        dt: float | None = None,
        steps: int | None = None,
        u: Input = 1.0,
        x0: Array | None = None,
    ) -> Solution:
        """Solve the reduced models at the points (m, d), and estimate their errors against the full model.

        The estimate is no bound. The first call factors one sparse matrix, as does one with a much
        different time step or a new x0. After that, an affine system costs nothing in n, except at points
        where the estimate fails its own check. There the full model is solved, as ``Solution.exact`` shows.

        Args:
            x: Parameter points, shape (m, d).
            dt: The time step of implicit Euler. Leave it and ``steps`` out for the system's clock, or else
                the steady state.
            steps: The number of steps.
            u: The input: a constant, one value a step, or a function of time.
            x0: The full initial state (n,); by default the system's own. The first step projects E x0.

        Warns:
            ToleranceWarning: If no order meets the tolerance. The best one is used. Also if an estimate is
                unreliable, and ``full_solves`` are used up or the point lies outside the training box of a
                system that is not affine.
        """
        points = self._points(x)
        refuse_vmap(points, "solve")

        def work(reduction: Reduction) -> tuple[Solution, Tensor, Tensor]:
            stepping = reduction.stepping(points, dt, steps, u)
            found = reduction.solve(points, stepping, x0, self.order, self.tolerance, self.full_solves)
            return *found, reduction.extrapolates(points)

        solution, unreliable, outside = self._consistently(work)
        if unreliable.any():
            _warn(
                f"The error estimate is unreliable at {int(unreliable.sum())} of {unreliable.numel()} "
                "point(s), and may be off by several times. Add snapshots near them, or raise "
                f"full_solves={self.full_solves} to measure their errors against the full model."
            )
        if not self.system.is_affine and (far := outside[solution.exact]).any():
            _warn(
                f"The system is not affine, and {int(far.sum())} point(s) lie outside the training box, "
                "where the error estimate is unreliable. The full model was solved there to measure the "
                "error. Add snapshots near those points."
            )
        if self.tolerance is not None and (missed := solution.error > self.tolerance).any():
            worst = float(solution.error.detach().max())
            advice = (
                "An infinite error means that the reduced models are unstable or not finite: check that the "
                "system is stable there, or give a left_model."
                if math.isinf(worst)
                else "Add snapshots near those points, under this input and initial state, as rom.greedy "
                "does; or loosen the tolerance."
            )
            _warn(
                f"No order meets the tolerance {self.tolerance:g} at {int(missed.sum())} of {missed.numel()} "
                f"point(s); the estimated error is up to {worst:.2g}. {advice}"
            )
        return solution

    def __call__(self, x: Array) -> ReducedModels:
        """The models of the mean subspaces at the points (m, d), with batch shape (m,)."""
        return self._reduce(x, None)

    def sample(self, x: Array, count: int) -> ReducedModels:
        """Models of subspaces drawn from the posterior, with batch shape (count, m).

        Each subspace is cut down to its part inside the global basis, which keeps the cost free of n.
        Draws at different points are independent, and so are those of V and W.
        """
        return self._reduce(x, check_count(count, "count", 1, MOST_DRAWS))

    def _reduce(self, x: Array, count: int | None) -> ReducedModels:
        if self.tolerance is not None:
            raise ValueError(
                "The order that meets a tolerance depends on the time steps and the input. Call solve, or "
                "make a ParametricROM with order=."
            )
        points = self._points(x)
        models = self._consistently(
            lambda reduction: reduction.models(points.flatten(0, -2), self.order, count)
        )
        return models.reshape(*models.batch_shape[:-1], *points.shape[:-1])

    def output_bands(
        self,
        x: Array,
        dt: float | None = None,
        steps: int | None = None,
        u: Input = 1.0,
        x0: Array | None = None,
        *,
        level: float = 0.9,
        samples: int = 200,
    ) -> OutputBands:
        """Bands about the predicted outputs that cover the fraction ``level`` of the sampled outputs.

        They show what the uncertainty of the subspace does to the outputs, not the error of keeping only
        k modes; :meth:`solve` estimates that. Calibrate the model first. The bands are symmetric because
        any disturbance of a good subspace tends to push an output the same way, so that the samples' own
        quantiles can miss even the prediction. An unstable sample counts as infinitely far away. The
        bands have no gradient.

        Args:
            x: Parameter points, shape (m, d).
            dt: The time step, as in :meth:`ReducedModels.simulate`.
            steps: The number of steps.
            u: The input.
            x0: The full initial state.
            level: The credible level: the fraction of the samples within the band, at each time and output.
            samples: How many subspaces to draw at each point.
        """
        rank = math.ceil(as_level(level) * check_count(samples, "samples", 1, MOST_DRAWS) - 1e-9)
        points = without_derivative(self._points(x), "x", "output_bands")
        return self._bands(points, (dt, steps, u, x0), samples, max(rank, 1))

    @torch.no_grad()
    def _bands(self, points: Tensor, settings: tuple, samples: int, rank: int) -> OutputBands:
        outputs = self(points).simulate(*settings).outputs
        widths, unstable = [], []
        for point, centre in zip(points.flatten(0, -2).split(1), outputs.flatten(0, -3), strict=True):
            drawn = self.sample(point, samples)[:, 0]
            stable = drawn.is_stable() | ~drawn.E.flatten(1).any(1)  # A steady model cannot grow.
            gaps = (drawn.simulate(*settings).outputs - centre).abs()
            widths.append(torch.where(stable[:, None, None], gaps, math.inf).kthvalue(rank, dim=0).values)
            unstable.append(1 - stable.to(gaps.dtype).mean())
        width = torch.stack(widths).reshape(outputs.shape)
        return OutputBands(
            outputs - width, outputs, outputs + width, torch.stack(unstable).reshape(points.shape[:-1])
        )


def _warn(message: str) -> None:
    warnings.warn(message, ToleranceWarning, stacklevel=3)
