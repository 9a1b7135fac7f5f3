"""The frozen model of the paper."""

from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_exporting

from gps_torch.inputs import Array, as_level
from gps_torch.linalg.dense import side_by_side
from gps_torch.linalg.spectral import top_eigenpairs
from gps_torch.models.core.frozen import FrozenModel
from gps_torch.models.core.host import CoordinatesOnly
from gps_torch.models.core.kriging import unit_weights
from gps_torch.models.macg.exact_covariance import Conditioned, ExactCovariance, signal_factor
from gps_torch.models.macg.posterior import SubspacePosterior
from gps_torch.solver.columns import Columns
from gps_torch.solver.leading import SignalSolver


class FrozenSubspace(FrozenModel):
    """From points (m, d) to a ``SubspaceGP``'s ``mean_coordinates`` (m, r, k).

    A call runs the model's own iterative solver. An exported program cannot test for convergence, so it takes
    an SVD of order k l for each point, which is slower.
    """

    def __init__(self, model: Any, level: float | None) -> None:
        super().__init__(model, level)
        tril = Conditioned.factor(model.columns, model.cached_kriging()).solver.tril
        self.keep(coordinates=model.train_coordinates[model.used], precision_tril=tril)
        self.basis = CoordinatesOnly(model.n, model.data.basis.rank)
        self._keep_sizes(None, concentration=model.concentration)
        self._solver: tuple[tuple[int, int, bool], Tensor, SignalSolver] | None = None

    def radius(self, x: Array, level: float = 0.9) -> Tensor:
        """``model(x).radius(level)``, shape (m,)."""
        return self._at(x, lambda points: self._bound(points, as_level(level)))

    def _mean(self, points: Tensor) -> Tensor:
        if not is_exporting():
            return self._posterior(points).mean_coordinates
        weights = unit_weights(self._weights(points), self._nearest(points))[0]
        factor = signal_factor(side_by_side(self.coordinates), weights, self.precision_tril)
        return top_eigenpairs(factor, self.coordinates.shape[-1])[0]

    def _bound(self, points: Tensor, level: float) -> Tensor:
        if is_exporting():
            raise NotImplementedError(
                "The radius of the paper's model takes a Monte Carlo run for each point, which cannot be "
                "exported. Freeze it without a level, or use LatentSubspaceGP, whose radius can be."
            )
        return self._posterior(points).radius(level)

    def _posterior(self, points: Tensor) -> SubspacePosterior:
        result, tril = self._interpolate(points), self.precision_tril
        # The solver keeps tensors of its own, which must follow a move, a loaded state and inference mode.
        key = (id(tril), 0 if tril.is_inference() else tril._version, torch.is_inference_mode_enabled())
        if (kept := self._solver) is None or kept[0] != key:
            self._solver = kept = key, tril, SignalSolver(Columns.of(self.coordinates), tril)
        state = Conditioned(self._kriging(), kept[2])
        covariance = ExactCovariance(self.basis, state, result.weights, result.noise, self._nearest(points))
        return SubspacePosterior(covariance, self.concentration, points)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_solver": None}
