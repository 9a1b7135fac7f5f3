"""The model for many training points."""

from typing import NoReturn

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.inputs import Array, check_count, check_memory, varies
from gps_torch.linalg.dense import block_precision, cholesky, chunks, side_by_side
from gps_torch.models.core.correlation import check_correlations, rule_of_thumb
from gps_torch.models.core.host import CoordinatesOnly
from gps_torch.models.core.kriging import unit_weights
from gps_torch.models.core.subspace import SubspaceModel
from gps_torch.models.macg.covariance import Folds, PredictiveCovariance
from gps_torch.models.macg.exact_covariance import signal_factor
from gps_torch.models.macg.posterior import SubspacePosterior
from gps_torch.storage.basis import GlobalBasis, as_blocks


class LocalSubspaceGP(SubspaceModel):
    """:class:`SubspaceGP` on the nearest neighbours of each test point, for any number of training points.

    Neighbours are nearest in the unit box of the training points. The prediction jumps a little where
    they change. No global basis is formed, so a test point costs O(n (k neighbors)^2), and
    ``mean_coordinates`` is the mean itself. Fitting costs nothing in n after its first step.

    Args:
        train_x: The parameter points, shape (l, d) or (l,), or a pandas frame.
        train_bases: Any bases of the subspaces: (l, n, k), or a list of (n, k) matrices.
        covar_module: As for :class:`SubspaceGP`. The default length-scale suits a neighbourhood.
        neighbors: How many training points each prediction uses.
        folds: The leave-one-out criteria and ``calibrate`` use a fixed random sample of this many points.
        nugget: A variance added to the diagonal of K, for noisy subspaces.
        learn_nugget: Whether the nugget is a hyperparameter.

    Example:
        >>> angles = torch.linspace(0, 3, 500, dtype=torch.float64)
        >>> lines = torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)
        >>> x, y = LocalSubspaceGP(angles, lines, neighbors=8).eval()([0.4]).mean.flatten()
        >>> round(torch.atan(y / x).item(), 4)
        0.4
    """

    has_global_basis, options = False, ("neighbors", "folds")

    def __init__(
        self,
        train_x: Array,
        train_bases: Array,
        covar_module: Kernel | None = None,
        *,
        neighbors: int = 20,
        folds: int = 128,
        nugget: float | None = None,
        learn_nugget: bool = False,
    ) -> None:
        self.neighbors, self.folds = check_count(neighbors, "neighbors"), check_count(folds, "folds")
        super().__init__(train_x, train_bases, covar_module, nugget, learn_nugget)

    def rule_of_thumb(self) -> float:
        """The paper's default length-scale for one neighbourhood, as a fraction of the parameters' ranges."""
        return rule_of_thumb(len(self.used), max(1, int(varies(self.used_points).sum())), self.neighbors)

    def posterior(self, points: Tensor) -> SubspacePosterior:
        shape, points = points.shape[:-1], points.flatten(0, -2)
        size = min(self.neighbors, len(self.used))
        check_memory(
            (len(points), size, size), "The neighbourhoods", "Pass fewer test points.", self.device, copies=4
        )
        near = self._nearest(points, self.neighbors)
        covariance = self._conditional(self.data.basis, self.train_coordinates, near, near, points, False)
        check_correlations(covariance.noise)
        self.check_coupling(self.train_correlation(self.train_inputs[0][near[0]]).detach())
        return SubspacePosterior(covariance, self.concentration, points.unflatten(0, shape))

    def frozen(self, level: float | None) -> NoReturn:
        raise NotImplementedError(
            "A LocalSubspaceGP cannot be frozen: each point has its own neighbours, so nothing can be "
            "factored in advance. Use LatentSubspaceGP or SubspaceGP."
        )

    def make_folds(self) -> Folds:
        left_out, near, blocks = self.remember(f"folds {self.neighbors} {self.folds}", self._neighborhoods)
        rows = torch.arange(near.numel(), device=self.device).view(near.shape)
        basis = CoordinatesOnly(self.n, blocks.shape[-2])  # Each fold has a basis of its own.
        points = self.train_inputs[0][left_out]
        return Folds(
            self._conditional(basis, blocks[:, 1:].flatten(0, 1), rows, near, points, True), blocks[:, 0]
        )

    def _neighborhoods(self) -> tuple[Tensor, Tensor, Tensor]:
        """The points left out (f,), their neighbours (f, s), and all their coordinates (f, 1 + s, r, k)."""
        order = np.sort(np.random.default_rng(0).permutation(len(self.used))[: self.folds])
        left_out = self.used[torch.as_tensor(order, device=self.device)]
        near = self._nearest(
            self.train_inputs[0][left_out], min(self.neighbors, len(self.used) - 1), left_out
        )
        blocks = [
            as_blocks(torch.linalg.qr(side_by_side(self.train_coordinates[group]), mode="r").R, self.k)
            for group in torch.cat([left_out.unsqueeze(-1), near], -1)
        ]
        return left_out, near, torch.stack(blocks)

    def _nearest(self, points: Tensor, count: int, excluded: Tensor | None = None) -> Tensor:
        """The indices (m, count) of each point's neighbours, nearest first."""
        found = []
        for part in chunks(len(points), len(self.used), self.device):
            distances = self.distances(points[part])
            if excluded is not None:
                distances.masked_fill_(excluded[part, None] == self.used, torch.inf)
            found.append(distances.topk(min(count, len(self.used)), largest=False).indices)
        return self.used[torch.cat(found)]

    def _conditional(
        self, basis: GlobalBasis, blocks: Tensor, rows: Tensor, near: Tensor, points: Tensor, observed: bool
    ) -> PredictiveCovariance:
        """Condition each point on its neighbours, whose bases are ``blocks[rows]``."""
        train, test = self.train_inputs[0][near], points.unsqueeze(-2)
        scalar = self.kriging(train)
        result = self.interpolate_from(train, scalar, test)
        noise = result.noise.squeeze(-1) + (self.nugget + scalar.jitter if observed else 0)
        return _LocalCovariance(basis, blocks, rows, scalar.inverse, result.weights.squeeze(-2), noise)


class _LocalCovariance(PredictiveCovariance):
    """The theorem for each test point on its own, given its K^-1 (m, s, s) and its weights (m, s)."""

    def __init__(
        self,
        basis: GlobalBasis,
        blocks: Tensor,
        rows: Tensor,
        inverse: Tensor,
        weights: Tensor,
        noise: Tensor,
    ) -> None:
        self.blocks, self.rows, self.inverse = blocks, rows, inverse
        self.weights, size = unit_weights(weights, torch.zeros_like(rows[:, 0]))
        super().__init__(basis, blocks.shape[-1], blocks.shape[-1] * rows.shape[-1], noise, size)

    def factor(self, indices: Tensor) -> Tensor:
        check_memory(
            (self.width + self.basis.rank, self.width), "A neighbourhood", "Use fewer neighbors.", copies=4
        )
        columns = side_by_side(self.blocks[self.rows[indices]])
        tril = cholesky(block_precision(columns.mT @ columns, self.inverse[indices]))
        return signal_factor(columns, self.weights[indices], tril)
