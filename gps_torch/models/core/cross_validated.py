"""What the latent and the snapshot model share: how their kernel is chosen, and their errors sized."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from gps_torch.kernels import WarpedKernel
from gps_torch.kernels.search_plan import Candidate, Plan
from gps_torch.kernels.settings import CLEAR_GAIN, EVIDENCE, JUMP_ROUGHNESS, LEAST_NUGGET, MOST_NUGGET
from gps_torch.linalg.autograd import tracked
from gps_torch.models.calibration.constants import REFIT_EVALUATIONS
from gps_torch.models.calibration.errors import Calibration, local_scale
from gps_torch.models.calibration.folds import FEWEST_POINTS, Family, interleaved, typical_points
from gps_torch.models.core.base import Model
from gps_torch.models.core.kriging import Interpolation, Kriging, unit_weights
from gps_torch.models.core.repeats import typical_spacing


class CrossValidated(Model):
    """A model that ``fit`` and ``calibrate`` judge by its errors at held-out runs.

    Attributes:
        error_scale: How those compare with the nominal errors. It is None until ``calibrate`` sets it.
    """

    default_criterion: ClassVar[str] = "MarginalLikelihood"
    counts_copies: ClassVar[bool] = False
    error_scale: Any = None
    is_fold = False  # A fold stands in for the whole model, so the gaps that it opens widen nothing.

    @abstractmethod
    def residual_norms(self, kriging: Kriging) -> Tensor:
        """The norms (l,) of the data less their kriging from the other points, in the unit of the process."""

    @abstractmethod
    def held_out_errors(self, indices: Tensor) -> Tensor:
        """The rows (c, 3) of :attr:`Calibration.table`, for training points that this fold does not use."""

    @abstractmethod
    def leave_one_out_error(self) -> Tensor:
        """The mean of those errors if one point is held out at a time, which needs no fold to be built."""

    def fold(self, held: Tensor) -> Self:
        return super().fold(held).commit({"is_fold": True})

    def predictive_variance(self, kriging: Kriging, result: Interpolation) -> Tensor:
        """The scalar process's variance for a new run, shape (...). It includes the nugget."""
        return result.noise + (self.nugget + kriging.jitter) * ~result.pinned

    def nominal_error(self, points: Tensor, kriging: Kriging, result: Interpolation) -> Tensor:
        """The predictive deviation at checked points (..., d), times the scale of the process near them."""

        def residuals() -> Tensor:
            return torch.stack([self.residual_norms(kriging), kriging.leave_one_out()[1]])

        known = residuals() if tracked(kriging.tril) else self.remember("residuals", residuals, kriging.tril)
        variance = self.predictive_variance(kriging, result)
        if self.unexplored is not None and not self.is_fold:
            variance = variance + self.unexplored.departures(points).square().sum(-1)
        weights = unit_weights(result.weights, torch.zeros_like(variance, dtype=torch.long))[0]
        return variance.sqrt() * local_scale(weights, *known)

    @property
    def typical_points(self) -> Tensor:
        """Points that stand for the test points. They fill the box, or as much of it as the design spans."""

        def make() -> Tensor:
            points = self.used_points.detach()
            if self.unexplored is None or not self.unexplored.directions.numel():
                return typical_points(points)
            return (points + points[self.distances(points).fill_diagonal_(math.inf).argmin(-1)]) / 2

        return self.remember("typical points", make)

    def is_exact(self) -> Tensor:
        """Whether it takes the data to be free of noise."""
        return self.nugget < 1.01 * LEAST_NUGGET

    def plans(self) -> Sequence[Plan]:
        """The kernel's widest search with a free nugget, each of its searches without, and one for jumps."""
        plans = list(super().plans())
        if isinstance(self.covar_module, WarpedKernel):
            spacing = typical_spacing(len(self.used), self.used_points.detach())
            limits = {"lengthscale": (spacing / 3, 2 * spacing), "roughness": (JUMP_ROUGHNESS,) * 2}
            plans.append(replace(plans[1], bounds={**plans[1].bounds, **limits}))
        noisy = replace(plans[0], starts=[s for s in plans[0].starts if s.get("nugget", 1) > LEAST_NUGGET])
        pairs = [(noisy, MOST_NUGGET), *((plan, LEAST_NUGGET) for plan in plans)]
        return [replace(plan, bounds={**plan.bounds, "nugget": (LEAST_NUGGET, most)}) for plan, most in pairs]

    def present_plan(self) -> Plan:
        """The narrowest of the :meth:`plans` that allows the present hyperparameters."""
        values = {name.rpartition("raw_")[2]: value for name, value in self.hyperparameters().items()}
        return next((plan for plan in reversed(self.plans()) if plan.allows(values)), self.plans()[0])

    @torch.no_grad()
    def choose(self, candidates: Sequence[Candidate]) -> Candidate:
        """The one whose hardest family of folds has the least mean error. Noise needs evidence."""
        first, used = candidates[0], self.without_twins()
        exact = [candidate for candidate in candidates if candidate.model.is_exact()]
        points = self.train_inputs[0][used].detach()
        if not exact or len(points.unique(dim=0)) < len(points):  # Replicates that differ prove the noise.
            return first
        if len(used) < FEWEST_POINTS or len(candidates) == 1:
            return exact[0]
        noisy = (exact[0].loss - first.loss) * len(used) > EVIDENCE
        best, least = exact[0], math.inf
        for candidate in [first, *exact] if noisy else exact:
            model = candidate.model.trial(used)
            errors = [model._errors(family)[:, 0].mean() for family in model.level_folds]
            if (error := max(model.leave_one_out_error(), *errors, 0)) < CLEAR_GAIN * least:
                best, least = candidate, error
        return best

    def calibration(self, refit: Callable[..., Self]) -> Mapping[str, object]:
        """The :class:`Calibration` of its :meth:`held_out_errors`."""
        (found,) = self.calibrations(refit, lambda fold, indices: [fold.held_out_errors(indices)])
        return {"error_scale": found}

    def calibrations(
        self, refit: Callable[..., Self], errors: Callable[[Self, Tensor], list[Tensor]]
    ) -> list[Calibration | None]:
        """For each kind of error, the widest of the families of folds that are as hard as the test points.

        All kinds come from the same folds. ``errors(fold, indices)`` gives the :meth:`held_out_errors` of
        each. It may leave runs out, and a kind that is left with fewer than two has no calibration.
        """
        self.check_folds()
        if len(self.used) <= FEWEST_POINTS:
            # Folds of one or two points have no nominal error, so each is taken to have erred as expected.
            rows = [errors(self.fold(held), self.used[held]) for held in interleaved(self.used_points)]
            tables = [torch.cat(kind).cpu()[:, [0, 0, 2]] + 1e-300 for kind in zip(*rows, strict=True)]
            return [Calibration(table) if len(table) > 1 else None for table in tables]
        kriging, plan = self.cached_kriging(), self.present_plan()
        typical = self._log_deviations(self.typical_points, kriging).median()
        found: list[tuple[float, int, list[Tensor]]] = []
        # Without a whole level, a fold cannot tell that parameter's length-scale, so it is not fitted again.
        for family in (interleaved(self.used_points), *self.level_folds):
            rows, logs = [], []
            for held in family:
                fold, indices = self.fold(held), self.used[held]
                fold = fold if found else refit(fold, plan, REFIT_EVALUATIONS)
                logs.append(fold._log_deviations(self.train_inputs[0][indices], fold.cached_kriging()))
                rows.append(errors(fold, indices))
            tables = [torch.cat(kind).cpu() for kind in zip(*rows, strict=True)]
            found.append((float(torch.cat(logs).mean() - typical), len(family), tables))
        least = min(0.0, max(gap for gap, *_ in found))
        hard = [
            [Calibration(table, 1 - math.exp(-abs(gap)), count) for table in tables]
            for gap, count, tables in found
            if gap >= least
        ]
        usable = ([one for one in kind if len(one.table) > 1] for kind in zip(*hard, strict=True))
        return [max(kind, key=lambda one: one.bound, default=None) for kind in usable]

    def _errors(self, family: Family) -> Tensor:
        return torch.cat([self.fold(held).held_out_errors(self.used[held]) for held in family])

    def _log_deviations(self, points: Tensor, kriging: Kriging) -> Tensor:
        return self.predictive_variance(kriging, self.interpolate(points, kriging)).log() / 2
