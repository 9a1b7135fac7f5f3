"""Greedy training: simulate where the estimated error is largest, until a tolerance is met."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from gps_torch.calibration import calibrate
from gps_torch.fitting import fit, progress_bar
from gps_torch.inputs import Array, as_constant, as_tensor, check_count, column_names, reordered
from gps_torch.linalg.dense import identity_like
from gps_torch.models import SnapshotGP
from gps_torch.rom.affine import Matrix
from gps_torch.rom.estimator.enrichment import enrichment
from gps_torch.rom.estimator.estimation import Estimator
from gps_torch.rom.implicit_euler import Input, Stepping
from gps_torch.rom.pymor.models import as_system
from gps_torch.rom.scaling import row_weights
from gps_torch.rom.solution import ToleranceWarning
from gps_torch.rom.system import ParametricSystem, as_positive

if TYPE_CHECKING:
    from pymor.models.interface import Model

CANDIDATES = 256
"""A box is searched at this many Sobol points, and at its corners if they are no more."""

WIDE = 30.0
"""A positive range whose ends differ by this factor is also sampled in its logarithm, for its low end."""

CHECKS = 3
"""Before the search ends, this many of the largest unreliable estimates are checked by a full solve."""


class GreedyStep(NamedTuple):
    """One full simulation: its point (d,), the estimated error there before it, and any failure."""

    point: Tensor
    error: float
    failure: str | None = None


class GreedyResult(NamedTuple):
    """What :func:`greedy` made.

    Attributes:
        model: Fitted and calibrated, with every simulation that succeeded.
        history: The simulations, in their order.
        error: The largest error, over the candidates, that was last estimated for the model's whole basis.
        converged: Whether that meets the tolerance.
    """

    model: SnapshotGP
    history: list[GreedyStep]
    error: float
    converged: bool


def greedy(
    system: "ParametricSystem | Model",
    dt: float | None = None,
    steps: int | None = None,
    u: Input = 1.0,
    x0: Array | None = None,
    *,
    tolerance: float,
    budget: int = 50,
    box: Mapping[str, Array] | Array | None = None,
    candidates: Array | None = None,
    model: SnapshotGP | None = None,
    simulate: Callable[[Tensor], Array] | None = None,
    product: Matrix | None = None,
    progress: bool | None = None,
) -> GreedyResult:
    """Train a :class:`SnapshotGP` with which ``ParametricROM(system, model, tolerance=...)`` succeeds.

    A point whose simulation fails is passed over, and those near it wait until last. After Ctrl-C or any
    other error, the model of the simulations so far is returned; pass it back as ``model`` to go on.

    Args:
        system: The full system, or a pyMOR model.
        dt: The time step, as in :meth:`ParametricROM.solve`.
        steps: The number of steps.
        u: The input.
        x0: The initial state.
        tolerance: The relative error to meet at every candidate.
        budget: The most full simulations to train on. Where the estimate is unreliable, a few more solves
            of ``system`` check it before the search ends.
        box: Each parameter's (low, high), by name or as rows (d, 2); or a pyMOR ``ParameterSpace``.
        candidates: The points (m, d) to choose from, in place of a box.
        model: One to add to. It is left as it is.
        simulate: From a point (d,) to its states, if not by ``system.snapshots``.
        product: The inner product of a new model and of its errors, such as a mass matrix or a pyMOR product.
        progress: As for :func:`fit`.

    Warns:
        ToleranceWarning: If it ends short of the tolerance, or a simulation failed. Where warnings are
            errors, the warning's ``result`` is what would have been returned.

    Example:
        >>> from gps_torch import problems
        >>> problem = problems.reaction_diffusion(60)
        >>> result = greedy(problem.system, problem.dt, problem.steps, box=problem.parameters, tolerance=1e-4)
        >>> result.converged, len(result.history) < 5
        (True, True)
    """
    system, tolerance, budget = (
        as_system(system),
        as_positive(tolerance, "tolerance"),
        check_count(budget, "budget"),
    )
    if (box is None) == (candidates is None):
        raise ValueError(
            "Give either box, each parameter's (low, high), or candidates, the points to choose from."
        )
    if model is not None and (not getattr(model, "any_order", False) or product is not None):
        raise ValueError("model must be a SnapshotGP, and brings its own product; leave product out.")
    names = system.parameter_names or (tuple(box) if isinstance(box, Mapping) else column_names(candidates))
    points = system.points(_fill(box, names) if candidates is None else candidates).flatten(0, -2)
    search = _Search(
        system, as_constant(points, "candidates").cpu(), names, (dt, steps, u, x0), model, product
    )
    problem = None
    try:
        with progress_bar(progress, desc="Simulating", total=budget, unit=" solves") as bar:
            while (worst := search.worst(tolerance, budget)) is not None and len(search.history) < budget:
                bar.set_postfix_str(f"estimated error {search.errors[worst]:.1e}")
                search.run(worst, simulate or (lambda point: system.snapshots(point, dt, steps, u, x0)))
                bar.update()
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        search.keep()
        if search.model is None or not search.history:
            raise
        problem = f"It was interrupted by {error!r}."
    return search.result(tolerance, problem, progress)


class _Search:
    """The model so far, and the latest estimate at each candidate."""

    def __init__(
        self,
        system: ParametricSystem,
        points: Tensor,
        names: Sequence[str] | None,
        settings: tuple[Any, Any, Input, Array | None],
        model: SnapshotGP | None,
        product: Matrix | None,
    ) -> None:
        dt, steps, u, x0 = settings
        n = system.at(points[0]).A.shape[0]
        # A model of one constant field checks the product, and turns it into a matrix.
        self.product = (SnapshotGP([0.0], [np.ones(n)], product=product) if model is None else model).product
        self.system, self.points, self.names = system, points, names
        self.stepping = Stepping.parse(dt, steps, u, system.inputs(points[0]), system.clock)
        self.x0 = None if x0 is None else self.stepping.as_state(x0, n)
        self.enrichment = enrichment(self.system, points, self.stepping.rate, self.x0, self.product)
        self.model, self.history = None if model is None else model.trial(), list[GreedyStep]()
        self.errors, self.untried = (
            torch.ones_like(points[:, 0]),
            torch.ones_like(points[:, 0], dtype=torch.bool),
        )
        self.unstable, self.unreliable = ~self.untried, ~self.untried
        self._zero_runs: list[tuple[Tensor, Array]] = []
        self._pending: tuple[GreedyStep, Array] | None = None

    def worst(self, tolerance: float, budget: int) -> int | None:
        """The candidate to simulate next, or None if all that are left meet the tolerance."""
        if self.model is None:
            ranks = self.points.argsort(0).argsort(0) / len(self.points)
            scores = -(ranks - 0.5).square().sum(-1)  # Begin in the middle.
            order = scores.argsort(descending=True, stable=True)
            for index in order[self.untried[order]].tolist():
                if self._is_loaded(self.points[index]):
                    break
                self.errors[index] = 0.0
        else:
            basis, scores = as_tensor(self.model.global_basis, "Q"), self.errors
            design = reordered(self.model.train_inputs[0], self.model.parameter_names, self.names)
            weights = row_weights(self.system, design, self.product)  # As a ParametricROM will find them.
            estimator = Estimator(self.system, self.enrichment, basis, None, self.product, weights)
            # Errors seldom grow with the basis, so those within the tolerance wait for the final check.
            above = self.errors > tolerance
            self._estimate(estimator, above)
            if self._is_met(tolerance) or len(self.history) >= budget:
                self._estimate(estimator, ~above)
            if self._is_met(tolerance) or len(self.history) >= budget:
                self._check(estimator)
            if self._is_met(tolerance):
                return None
        wanted = self.untried & (self.errors > tolerance) & ~self._near_failures()
        wanted = wanted if wanted.any() else self.untried
        return int(scores.masked_fill(~wanted, -math.inf).argmax()) if wanted.any() else None

    def _is_met(self, tolerance: float) -> bool:
        return not (self.errors[self.untried] > tolerance).any()

    def _is_loaded(self, point: Tensor) -> bool:
        """Whether the solution is not zero. A zero one has no error, and gives no basis to begin with."""
        E, _, B, _ = self.system.at(point)
        load = B @ self.stepping.signal.detach().cpu().numpy().T
        if self.x0 is not None:
            return bool(load.any() or self.x0.any())
        own = "x0" in self.system.operators and not self.stepping.steady
        return bool(load.any() or (own and (E @ self.system.matrix("x0", point)).count_nonzero()))

    def _check(self, estimator: Estimator) -> None:
        """Solve the full model at the largest unreliable estimates, and correct the others to match."""
        if (rows := self.unreliable & self.errors.isfinite()).any():
            before = self.errors.masked_fill(~rows, 0.0)
            checked = rows & (before.argsort(descending=True).argsort() < CHECKS)
            self._estimate(estimator, checked, CHECKS)
            self.errors[rows & ~checked] *= (self.errors[checked] / before[checked]).max()

    def _near_failures(self) -> Tensor:
        """The candidates whose nearest simulation failed. Ranks measure nearness, whatever the units."""
        if not any(step.failure for step in self.history):
            return torch.zeros_like(self.untried)
        ordered, tried = (
            self.points.mT.contiguous().sort().values,
            torch.stack([s.point for s in self.history]),
        )
        own, others = (
            torch.searchsorted(ordered, x.mT.contiguous()).mT.double() for x in (self.points, tried)
        )
        failed = self.untried.new_tensor([bool(step.failure) for step in self.history])
        return failed[torch.cdist(own, others).argmin(-1)]

    @torch.no_grad()
    def _estimate(self, estimator: Estimator, rows: Tensor, full_solves: int = 0) -> None:
        if rows.any():
            basis = estimator.basis[:, : estimator.rank]
            points, whole = self.points[rows].to(basis), identity_like(basis).expand(int(rows.sum()), -1, -1)
            x0 = None if self.x0 is None else self.x0.to(basis)
            found = estimator.solve(
                points,
                self.stepping,
                x0,
                lambda part: (whole[part], whole[part]),
                None,
                full_solves,
                check_unstable=True,
            )
            self.errors[rows], self.unstable[rows] = found.error.cpu(), found.unstable.cpu()
            self.unreliable[rows] = found.unreliable.cpu()

    def run(self, index: int, simulate: Callable[[Tensor], Array]) -> None:
        """Simulate at a candidate, and add the states to the model."""
        step, self.untried[index] = GreedyStep(self.points[index], float(self.errors[index])), False
        try:
            self._pending = step, simulate(step.point.clone())
            self.keep()
        except Exception as error:
            self._pending = None
            self.history.append(step._replace(failure=repr(error)))

    def keep(self) -> None:
        """Add the last simulation to the model, unless that has been done."""
        if self._pending is None:
            return
        step, states = self._pending
        model = None
        if self.model is not None:
            x = reordered(step.point[None], self.names, self.model.parameter_names)
            model = self.model.get_fantasy_model(x, [states])
        elif len(field := as_tensor(states, "states")) != (n := len(self.enrichment.probes)):
            raise ValueError(f"simulate returned states of {len(field)} rows, but the system has {n}.")
        elif not field.any():
            self._zero_runs.append((step.point, states))  # A model needs one run that is not zero.
        else:
            points, runs = zip(*self._zero_runs, (step.point, states), strict=True)
            design: Any = torch.stack(points)
            design = design if self.names is None else dict(zip(self.names, design.mT, strict=True))
            model = SnapshotGP(design, list(runs), product=self.product)
        self.model, self._pending = model, None
        self.history.append(step)

    def result(self, tolerance: float, problem: str | None, progress: bool | None) -> GreedyResult:
        """Fit the model, and report every problem in one warning."""
        failures = [step.failure for step in self.history if step.failure]
        if self.model is None and not failures:
            raise ValueError("Every solution is zero, so there is nothing to reduce. Check the load.")
        if self.model is None:
            raise ValueError(f"All {len(failures)} simulations failed, the last with {failures[-1]}.")
        error, model = float(self.errors.max()), self.model.eval()
        converged = problem is None and error <= tolerance and not self.unstable.any()
        notes = [] if problem is None else [problem]
        if failures:
            notes.append(f"{len(failures)} simulation(s) failed, the last with {failures[-1]}; see history.")
        if error > tolerance:
            notes.append(
                f"The estimated error is {error:.2g}, above the tolerance {tolerance:g}. To go on, pass "
                "model=result.model with a new budget; or loosen the tolerance."
            )
        elif self.unstable.any():
            notes.append(
                f"At {int(self.unstable.sum())} candidate(s) the model in the whole basis is unstable."
            )
        try:
            model.set_train_data(model.train_inputs[0])  # Its box is still that of the first points.
            if len(model.used) > 1:
                calibrate(fit(model, progress=progress))
        except (Exception, KeyboardInterrupt) as failure:
            notes.append(f"Fitting ended with {failure!r}; call fit and calibrate on the model.")
        result = GreedyResult(model, self.history, error, converged)
        if notes:
            warning = ToleranceWarning(f"Greedy training kept {len(model.used)} point(s). {' '.join(notes)}")
            warning.result = result  # type: ignore[attr-defined]
            warnings.warn(warning, stacklevel=3)
        return result


def _fill(box: Any, names: Sequence[str] | None) -> Tensor:
    """Candidates (m, d) throughout a box."""
    if getattr(box, "constraints", None) is not None:
        raise ValueError("box has constraints; pass points that meet them as candidates instead.")
    box = getattr(box, "ranges", box)
    if hasattr(box, "keys") and names is not None:
        keys = [name if name in box else name.partition("[")[0] for name in names]
        if set(keys) != set(box.keys()):
            raise ValueError(f"box has the names {list(box.keys())}, but the parameters are {list(names)}.")
        box = [box[key] for key in keys]
    ends = torch.atleast_2d(as_tensor(box, "box")).cpu().numpy()
    if ends.shape[1:] != (2,) or (ends[:, 0] > ends[:, 1]).any():
        raise ValueError(
            f"box must give (low, high) for each parameter, with low first; got {ends.tolist()}."
        )
    (low, high), unit = ends.T, qmc.Sobol(len(ends), seed=0).random(CANDIDATES)
    points, wide = low + unit * (high - low), (low > 0) & (high >= WIDE * low)
    half = CANDIDATES // 2
    points[half:, wide] = low[wide] * (high[wide] / low[wide]) ** unit[half:, wide]
    corners = list(itertools.product(*ends)) if 2 ** len(ends) <= CANDIDATES else []
    return torch.from_numpy(np.unique(np.vstack([points, *corners]), axis=0))
