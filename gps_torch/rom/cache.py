"""The projections of a system onto its models' global bases, cached between predictions."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gps_torch.inputs import Array, as_tensor, check_count, check_dense_size, check_memory, reordered
from gps_torch.linalg.dense import identity_like, orthonormal_factor, side_by_side
from gps_torch.rom.derivatives import plainly
from gps_torch.rom.estimator.enrichment import Enrichment, enrichment
from gps_torch.rom.estimator.estimation import Estimator
from gps_torch.rom.estimator.reference import Results
from gps_torch.rom.implicit_euler import Input, Stepping
from gps_torch.rom.projection import ProjectedSystem
from gps_torch.rom.reduced_models import ReducedModels
from gps_torch.rom.scaling import rescaled, row_weights
from gps_torch.rom.solution import Solution
from gps_torch.rom.system import ParametricSystem


class _Prepared(NamedTuple):
    shift: float
    x0: Tensor | None
    enrichment: Enrichment
    estimator: Estimator | None


class Reduction:
    """A system projected onto the global bases of one model, or of a right and a left one.

    It is valid for the data that the models had when it was made. Its cache only grows, so it is thread-safe.
    Points come in the first model's order if it has names, or else in the system's.
    """

    def __init__(self, system: ParametricSystem, predictors: Sequence[Any]) -> None:
        self.system, self.predictors, self.sources = system, predictors, _sources(system, predictors)
        self.product = getattr(predictors[0], "product", None)
        self.names = predictors[0].parameter_names or system.parameter_names
        self._kept: dict[bool, _Prepared] = {}
        self.design = getattr(predictors[0], "train_inputs", [getattr(predictors[0], "train_x", None)])[0]
        self.weights = None
        if self.design is not None and system.d in (None, self.design.shape[-1]):
            self.weights = row_weights(system, self._for_system(self.design), self.product)
        with torch.inference_mode(False):  # What is kept here may enter a graph later.
            self.bases = [_global_basis(model) for model in predictors]
            # A left basis belongs to the equations as they were written.
            tested = rescaled(system, self.weights) if len(predictors) == 1 else system
            self.projected = ProjectedSystem(tested, self.bases[0], self.bases[-1], self.product)

    def is_of(self, system: ParametricSystem, predictors: Sequence[Any]) -> bool:
        """Whether these still are the system and the data that it was made of."""
        return list(map(id, _sources(system, predictors))) == list(map(id, self.sources))

    def check(self, order: int | None, tolerance: float | None) -> None:
        """Refuse an order that the global bases cannot give, or the lack of one that a model needs."""
        if order is None and tolerance is None and any(map(_has_any_order, self.predictors)):
            raise ValueError("This model gives bases of any order: pass order=, or tolerance=.")
        if order is not None:
            check_count(order, "order, which cannot exceed the rank of the global basis,", 1, self._rank())

    def _rank(self) -> int:
        return min(m.k if Q is None else Q.shape[1] for m, Q in zip(self.predictors, self.bases, strict=True))

    def models(self, points: Tensor, order: int | None, count: int | None) -> ReducedModels:
        """The models of the mean subspaces at the points (m, d), or of ``count`` draws at each."""
        return self.projected(self._for_system(points), *self._coordinates(points, order, count))

    def stepping(self, x: Tensor, dt: float | None, steps: int | None, u: Input) -> Stepping:
        """Check a call's time steps and input."""
        inputs = self.system.inputs(self._for_system(x.flatten(0, -2))[0])
        return Stepping.parse(dt, steps, u, inputs, self.system.clock)

    def solve(
        self,
        x: Tensor,
        stepping: Stepping,
        x0: Array | None,
        order: int | None,
        tolerance: float | None,
        full_solves: int,
    ) -> tuple[Solution, Tensor]:
        """The solutions at the points (..., m, d) with their errors, and which estimates are unreliable."""
        points, search = x.flatten(0, -2), None
        if tolerance is not None:
            fixed = [model for model in self.predictors if not _has_any_order(model)]
            own = [model.coordinates(self._for(model, points[:1].detach())).shape[-1] for model in fixed]
            order, search = self._rank(), (tolerance, max(own, default=1))
        n = self.predictors[0].n if self.bases[0] is None else len(self.bases[0])
        state = None if x0 is None else stepping.as_state(x0, n).to(points)
        ordered = self._for_system(points)
        vectors, estimator = self._estimator(points, stepping, state)
        if estimator is not None:
            results = estimator.solve(
                ordered,
                stepping,
                state,
                lambda part: self._coordinates(points[part], order),
                search,
                full_solves,
            )
        else:
            check_memory((len(points), n, stepping.steps), "The states", "Take fewer steps or points.")
            parts = []
            for one in zip(ordered, *self._coordinates(points, order), strict=True):
                parts.append(self._alone(vectors, stepping, state, full_solves, *one))
                full_solves -= int(parts[-1].exact)
            results = Results.joined(parts)
        found = Results(*(part.unflatten(0, x.shape[:-1]) for part in results))
        outputs, coordinates = (
            part[..., 0] if stepping.steady else part for part in (found.outputs, found.coordinates)
        )
        error, output_error = found.reported(found.error), found.reported(found.output_error)
        solution = Solution(
            outputs, found.order, error, output_error, coordinates, self.bases[0], found.exact
        )
        return solution, found.unreliable & ~found.unstable

    def extrapolates(self, x: Tensor) -> Tensor:
        """Which of the points (..., m, d) lie outside the box of the training points."""
        box = x.flatten(0, -2) if self.design is None else self.design
        return ((x < box.amin(0)) | (x > box.amax(0))).any(-1)

    def _alone(
        self,
        vectors: Enrichment,
        stepping: Stepping,
        x0: Tensor | None,
        full_solves: int,
        point: Tensor,
        *coordinates: Tensor,
    ) -> Results:
        """Without a global basis, the bases at one point stand in for it, at a cost linear in n."""
        V, W = (
            a if Q is None else Q @ a
            for Q, a in zip((self.bases[0], self.bases[-1]), coordinates, strict=True)
        )
        identity = identity_like(V)[None]
        estimator = self._new_estimator(vectors, V, W)
        results = estimator.solve(
            point[None], stepping, x0, lambda _: (identity, identity), None, full_solves
        )
        return results._replace(coordinates=coordinates[0] @ results.coordinates)

    def _estimator(
        self, points: Tensor, stepping: Stepping, x0: Tensor | None
    ) -> tuple[Enrichment, Estimator | None]:
        """The enrichment and the estimator. One pair is cached for calls with an x0, and one for the rest."""
        shift = stepping.rate
        if x0 is not None:
            x0 = x0.detach() / torch.linalg.vector_norm(x0.detach()).clamp_min(math.ulp(0.0))
        kept = self._kept.get(x0 is None)
        if kept is None or kept.shift != shift or not (x0 is None or torch.equal(kept.x0, x0)):  # type: ignore[arg-type]
            kept = self._kept[x0 is None] = plainly(self._prepare, points, shift, x0)
        return kept.enrichment, kept.estimator

    def _prepare(self, points: Tensor, shift: float, x0: Tensor | None) -> _Prepared:
        design, estimator = points if self.design is None else self.design, None
        with torch.inference_mode(False), torch.no_grad():
            vectors = enrichment(self.system, self._for_system(design), shift, x0, self.product)
            if all(Q is not None for Q in self.bases):
                estimator = self._new_estimator(vectors, self.bases[0], self.bases[-1])  # type: ignore[arg-type]
        return _Prepared(shift, x0, vectors, estimator)

    def _new_estimator(self, vectors: Enrichment, right: Tensor, left: Tensor) -> Estimator:
        tests = None if len(self.predictors) == 1 else left
        return Estimator(self.system, vectors, right, tests, self.product, self.weights)

    def _for_system(self, points: Tensor) -> Tensor:
        return reordered(points, self.names, self.system.parameter_names)

    def _for(self, model: Any, points: Tensor) -> Tensor:
        return reordered(points, self.names, model.parameter_names)

    def _coordinates(
        self, points: Tensor, order: int | None, count: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """The coordinates of V and W: the means (m, r, k), or ``count`` draws (count, m, r, k)."""
        found = []
        for i, model in enumerate(self.predictors):
            x = self._for(model, points)
            if count is None:
                own = model.coordinates(x, order) if _has_any_order(model) else model.coordinates(x)
            elif hasattr(model, "predict") and not _has_any_order(model):
                own = model.predict(x).rsample_coordinates((count,))
            else:
                raise ValueError(
                    f"{type(model).__name__} has no posterior of subspaces to sample. Use a subspace GP, or "
                    "call solve for an estimate of the error."
                )
            found.append(own if order in (None, own.shape[-1]) else self._enlarged(i, own, order))
        if found[0].shape[-1] != found[-1].shape[-1]:
            raise ValueError(
                f"model has k = {found[0].shape[-1]} and left_model {found[-1].shape[-1]}; they must agree."
            )
        return found[0], found[-1]

    def _enlarged(self, i: int, own: Tensor, order: int) -> Tensor:
        if order < own.shape[-1]:
            raise ValueError(
                f"order is {order}, but the model predicts whole subspaces of k = {own.shape[-1]}. Train it "
                "with a smaller k, or use a SnapshotGP, which gives any order."
            )
        more = self._directions[i][:, : order - own.shape[-1]]
        return orthonormal_factor(torch.cat([own, more.expand(*own.shape[:-1], -1)], -1))

    @cached_property
    def _directions(self) -> list[Tensor]:
        """The POD modes (r, r) of the training bases, in the coordinates of each global basis."""
        with torch.inference_mode(False):
            return [
                torch.linalg.svd(side_by_side(model.train_coordinates), full_matrices=False).U
                if hasattr(model, "train_coordinates")
                else identity_like(basis)  # type: ignore[arg-type]
                for model, basis in zip(self.predictors, self.bases, strict=True)
            ]


def _has_any_order(model: Any) -> bool:
    return getattr(model, "any_order", False)


def _sources(system: ParametricSystem, predictors: Sequence[Any]) -> list[object]:
    return [system, *predictors, *(getattr(model, "data", None) for model in predictors)]


def _global_basis(model: Any) -> Tensor | None:
    """Q in memory, or None for a model whose coordinates are the bases themselves."""
    if not getattr(model, "has_global_basis", True):
        return None
    basis = model.global_basis
    if isinstance(basis, Tensor):
        return basis
    check_dense_size(basis.shape, "The global basis", "Pass a few predicted bases to rom.project instead.")
    return as_tensor(basis, "global_basis").to(model.device)
