"""One search for the best hyperparameters."""

import math
from collections.abc import Iterable
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor
from tqdm import tqdm

from gps_torch.criteria import Criterion, LeaveOneOut
from gps_torch.fitting.hyperparameters import Bounds, trainable
from gps_torch.kernels.search_plan import Candidate, Plan


class Search:
    """Minimises minus a criterion, on its own copy of the criterion and its model."""

    def __init__(self, criterion: Criterion, plan: Plan, bounds: Bounds | None, bar: tqdm) -> None:
        self.trial, self.plan, self.bar = criterion.trial(), plan, bar
        self.model = self.trial.module.model.commit({**plan.settings, "scratch": {}})
        if isinstance(criterion, LeaveOneOut):
            self.model.keep(self.model.without_twins())
        self.parameters = trainable(self.model, bounds, plan)
        self.trial.module.known_priors = self.model.distinct_priors()
        # Each entry follows a leader: itself, or the first entry of a tied hyperparameter.
        tied = [j * any(map(p.is_named, plan.tied)) for p in self.parameters for j in range(p.start.numel())]
        self.leaders = np.arange(len(tied)) - np.array(tied, int)
        self.best = _flat([parameter.start for parameter in self.parameters])[self.leaders]
        self.low = _flat([parameter.low for parameter in self.parameters])
        self.high = _flat([parameter.high for parameter in self.parameters])
        self.lowest = math.inf
        self.seen: list[float] = []

    def allows(self, other: Self) -> bool:
        """Whether the result of another search, if that was wider, is this one's too."""
        same = other.plan.settings == self.plan.settings and (other.best == other.best[self.leaders]).all()
        return bool(same and ((self.low <= other.best) & (other.best <= self.high)).all())

    def run(self, earlier: Iterable[Self] = (), evaluations: int | None = None) -> Candidate:
        """Try the plan's starts and ``earlier`` results, or else scan. Then descend from the best seen.

        Given a number of ``evaluations``, it only descends, from the present values and for about that many.
        """
        criterion, scanning = self.trial.module, evaluations is None
        if self.parameters or self.plan.settings:
            self.evaluate(self.best)
            if scanning and self.plan.starts:
                starts = [_flat([p.position(start) for p in self.parameters]) for start in self.plan.starts]
                starts += [search.best.clip(self.low, self.high) for search in earlier]
                for start in np.unique(starts, axis=0):
                    self.evaluate(start[self.leaders])
            elif scanning:
                self.scan("lengthscale")
                if self.scan("nugget"):
                    self.scan("lengthscale")
            if not self.seen:
                raise ValueError(
                    f"{type(criterion).__name__} is not finite at any hyperparameters that were tried. "
                    "Check the kernel, its priors and the bounds. The model is unchanged."
                )
        if self.parameters:
            self.descend(evaluations or 20 + 10 * len(self.best))
        best = torch.as_tensor(self.best, device=self.model.device)
        found = self.trial.call(self.raw_values(best), lambda _: dict(self.model.named_parameters()))
        values = {parameter.raw_name: found[parameter.raw_name] for parameter in self.parameters}
        parts = zip(self.parameters, self.split(best), strict=True)
        notes = [note for parameter, part in parts for note in parameter.on_bounds(part)]
        return Candidate(self.model, {**values, **self.plan.settings}, self.lowest, self.terms, notes)

    @torch.no_grad()
    def terms(self) -> Tensor:
        """The criterion at the last point, fold by fold if it has folds."""
        return self.trial.call({}, lambda c: c.terms() if isinstance(c, LeaveOneOut) else c()).reshape(-1)

    def descend(self, evaluations: int) -> None:
        """Follow the gradient from the best point seen."""
        # The criteria differ in size by many orders, and the optimiser's tolerances are absolute.
        offset = self.lowest
        unit = float(np.median(self.seen) - offset) or (len(self.seen) > 1 and abs(offset)) or 1.0

        def scaled(position: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
            value, grad = self.evaluate(position[self.leaders], gradient=True)
            grad = np.bincount(self.leaders, grad, len(grad)).astype(float)
            return ((value - offset) / unit, grad / unit) if math.isfinite(value) else (1e3, 0 * position)

        limits = {"maxfun": evaluations, "maxls": 6, "ftol": 1e-6, "gtol": 1e-4}
        limited = list(zip(self.low, self.high, strict=True))
        minimize(scaled, self.best, jac=True, method="L-BFGS-B", bounds=limited, options=limits)

    def scan(self, kind: str) -> bool:
        """Move all hyperparameters of a kind together, from their lower bounds to their upper ones."""
        chosen = np.array([p.name.endswith(kind) for p in self.parameters for _ in p.start.flatten()], bool)
        chosen &= np.isfinite(self.high - self.low)
        if not chosen.any():
            return False
        start, low, width = self.best.copy(), self.low[chosen], (self.high - self.low)[chosen]
        for fraction in np.linspace(0, 1, int(np.clip(4 * width.max(), 11, 21))):
            start[chosen] = low + fraction * width
            self.evaluate(start)
        return True

    def split(self, position: Tensor) -> tuple[Tensor, ...]:
        """Each hyperparameter's part of a position."""
        sizes = [parameter.start.numel() for parameter in self.parameters]
        return position.split(sizes) if sizes else ()

    def raw_values(self, position: Tensor) -> dict[str, Tensor]:
        """The raw parameters at a position, under their names in the criterion."""
        return {
            f"model.{p.raw_name}": p.raw(part)
            for p, part in zip(self.parameters, self.split(position), strict=True)
        }

    def evaluate(
        self, position: NDArray[np.float64], gradient: bool = False
    ) -> tuple[float, NDArray[np.float64]]:
        """The loss, which is infinite where it cannot be computed, and its gradient if asked for."""
        trial = torch.tensor(position, device=self.model.device, requires_grad=gradient)
        value, grad = math.inf, np.zeros_like(position)
        try:
            with torch.set_grad_enabled(gradient):
                loss = -self.trial.call(self.raw_values(trial), Criterion.__call__)
                value = float(loss.detach())
                if loss.requires_grad and math.isfinite(value):
                    grad = _flat(list(torch.autograd.grad(loss, trial, materialize_grads=True)))
        except torch.linalg.LinAlgError:
            value = math.inf
        if math.isfinite(value):
            self.seen.append(value)
            if value < self.lowest:
                self.lowest, self.best = value, position.copy()
        self.bar.set_postfix_str(f"best {-self.lowest:.6g}", refresh=False)
        self.bar.update()
        return value, np.nan_to_num(grad, nan=0.0, posinf=0.0, neginf=0.0)


def _flat(tensors: list[Tensor]) -> NDArray[np.float64]:
    return np.array([value for tensor in tensors for value in tensor.flatten().tolist()], np.float64)
