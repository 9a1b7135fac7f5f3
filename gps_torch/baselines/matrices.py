"""Methods that interpolate the reduced matrices themselves, and predict no subspace."""

import dataclasses
import warnings
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Literal

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from gps_torch.baselines.base import Baseline
from gps_torch.baselines.neighbors import NeighborWeights, Scheme
from gps_torch.baselines.subspaces import factor_bases
from gps_torch.inputs import Aligner, Array, as_points
from gps_torch.linalg.dense import identity_like, side_by_side
from gps_torch.rom import ParametricSystem, ReducedModels, project
from gps_torch.rom.pencils import is_singular
from gps_torch.rom.pymor.models import as_system
from gps_torch.rom.system import predictor_points

if TYPE_CHECKING:
    from pymor.models.iosys import LTIModel


class _LocalModels(Baseline, ABC):
    """Reduced models at the training points, blended after a change of their coordinates."""

    _system_names: tuple[str, ...] | None = None

    def __init__(
        self,
        system: "ParametricSystem | LTIModel",
        train_x: Array,
        train_bases: Array,
        neighbors: int | None = None,
        *,
        left_bases: Array | None = None,
        scheme: Scheme | None = None,
        standardize: bool = False,
    ) -> None:
        super().__init__(train_x)
        points, align = self.train_x, Aligner(free_columns=True)
        right = self._bases(train_bases, "train_bases", train_x, align).detach()
        left = None if left_bases is None else self._bases(left_bases, "left_bases", train_x, align).detach()
        self.weights = NeighborWeights(points.to(right.device), neighbors, scheme)
        system = as_system(system)
        self._system_names = system.parameter_names
        self.local = project(system, train_x if self.parameter_names else points, right, left)
        self.global_basis, self._right = factor_bases(right)
        self._left = self._right if left is None else factor_bases(left)[1]
        self.standardize = standardize
        if standardize:
            self.local = _standardized(self.local)

    def points(self, x: Array) -> Tensor:
        """Checked points (..., m, d), matched to the system's names if the training points had none."""
        return predictor_points(super().points, x, self.parameter_names, self._system_names)

    def __call__(self, test_x: Array) -> ReducedModels:
        """The reduced models at the points (m, d), at a cost free of n."""
        points = self.points(test_x)
        nearest, weights = self.weights(points.flatten(0, -2))
        blends = []
        for reference, row in zip(nearest.tolist(), weights, strict=True):
            used = [reference, *(i for i in row.nonzero()[:, 0].tolist() if i != reference)]
            right = self._alignment(self._right[used], row[used])
            if self.standardize:
                left = torch.linalg.pinv(right).mT  # A similarity keeps E at the identity.
            else:
                left = self._alignment(self._left[used], row[used])
            E, A = (
                self._blend(left.mT @ part[used] @ right, row[used]) for part in (self.local.E, self.local.A)
            )
            flat = [left.mT @ self.local.B[used], self.local.C[used] @ right, self._right[used] @ right]
            if self.local.initial is not None:
                flat.append(torch.linalg.pinv(right) @ self.local.initial[used])
            blends.append((E, A, *(torch.tensordot(row[used], part, 1) for part in flat)))
        E, A, B, C, V, *initial = map(torch.stack, zip(*blends, strict=True))
        models = ReducedModels(E, A, B, C, V, self.global_basis, next(iter(initial), None), self.local.clock)
        return models.reshape(*points.shape[:-1])

    @abstractmethod
    def _alignment(self, bases: Tensor, weights: Tensor) -> Tensor:
        """T_i (count, k, k) such that the bases V_i T_i are alike. The first basis is the nearest."""

    def _blend(self, matrices: Tensor, weights: Tensor) -> Tensor:
        return torch.tensordot(weights, matrices, 1)


class MatrixInterpolation(_LocalModels):
    """Entrywise interpolation of reduced matrices in common coordinates (Panzer et al., 2010).

    Each local model changes to the basis V_i (R'V_i)^-1, for a reference basis R, and likewise on the left.
    The state is reconstructed with the same interpolation of those bases.

    Args:
        system: The full system, which is reduced at the training points only.
        train_x: Shape (l, d) or (l,).
        train_bases: V, shape (l, n, k).
        neighbors: How many nearest points take part; by default 2 for one parameter and 5 for more.
        left_bases: W, for Petrov-Galerkin models.
        scheme: ``"linear"`` (the default for one parameter and two neighbours), ``"lagrange"`` or ``"rbf"``.
        standardize: Interpolate E^-1 A and E^-1 B, with the identity for E. This is often more accurate
            where E is ill-conditioned, but does not keep definite matrices so. Try both.
        reference: R is the ``"nearest"`` basis, or the top singular vectors of the neighbours'
            bases times their weights (``"svd"``).
    """

    def __init__(
        self,
        system: "ParametricSystem | LTIModel",
        train_x: Array,
        train_bases: Array,
        neighbors: int | None = None,
        *,
        left_bases: Array | None = None,
        scheme: Scheme | None = None,
        standardize: bool = False,
        reference: Literal["nearest", "svd"] = "nearest",
    ) -> None:
        if reference not in ("nearest", "svd"):
            raise ValueError(f"reference must be 'nearest' or 'svd'; got {reference!r}.")
        if scheme is None and neighbors in (None, 2) and as_points(train_x, "train_x").shape[1] == 1:
            scheme = "linear"
        super().__init__(
            system,
            train_x,
            train_bases,
            neighbors,
            left_bases=left_bases,
            scheme=scheme,
            standardize=standardize,
        )
        self.reference = reference

    def _alignment(self, bases: Tensor, weights: Tensor) -> Tensor:
        common = bases[0]
        if self.reference == "svd":
            weighted = side_by_side(weights.detach()[:, None, None] * bases)
            common = torch.linalg.svd(weighted, full_matrices=False).U[:, : bases.shape[-1]]
        return torch.linalg.pinv(common.mT @ bases)


class ManifoldInterpolation(_LocalModels):
    """Interpolation of reduced matrices on the manifold of invertible ones (Amsallem and Farhat, 2011).

    Each local basis is rotated as near as it gets to that of the nearest point, whose matrix is M. Then
    E and A are exp(sum_i w_i log(M_i M^-1)) M, which keeps symmetric definite matrices so, and B and C
    are interpolated entrywise. So is a matrix that is singular, or whose logarithm is not real. The
    logarithms are SciPy's, on the CPU.

    Args:
        system: The full system, which is reduced at the training points only.
        train_x: Shape (l, d) or (l,).
        train_bases: V, shape (l, n, k).
        neighbors: How many nearest points take part; by default 3 for one parameter and 5 for more.
        left_bases: W, for Petrov-Galerkin models.
        scheme: ``"lagrange"`` (the default for one parameter), ``"linear"`` or ``"rbf"``.
        standardize: As for :class:`MatrixInterpolation`.
    """

    def _alignment(self, bases: Tensor, weights: Tensor) -> Tensor:
        u, _, vh = torch.linalg.svd(bases.mT @ bases[0])
        return u @ vh

    def _blend(self, matrices: Tensor, weights: Tensor) -> Tensor:
        if is_singular(matrices).any():
            return super()._blend(matrices, weights)
        ratios = torch.linalg.solve_ex(matrices[0], matrices[1:], left=False).result.cpu().numpy()
        if not len(ratios) or not all(map(_has_real_logarithm, ratios)):
            return super()._blend(matrices, weights)
        with warnings.catch_warnings():
            # SciPy warns from an error of 1e-13 on, far below that of any interpolation.
            warnings.filterwarnings("ignore", "logm result may be inaccurate")
            logarithms = matrices.new_tensor(np.stack([scipy.linalg.logm(ratio).real for ratio in ratios]))
        return torch.linalg.matrix_exp(torch.tensordot(weights[1:], logarithms, 1)) @ matrices[0]


def _standardized(models: ReducedModels) -> ReducedModels:
    if (singular := is_singular(models.E)).any():
        raise ValueError(
            f"The reduced E at train_x[{int(singular.nonzero()[0])}] is singular; drop standardize."
        )
    A, B = (torch.linalg.solve(models.E, part) for part in (models.A, models.B))
    return dataclasses.replace(models, E=identity_like(A).expand_as(A), A=A, B=B)


def _has_real_logarithm(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all():
        return False
    values = np.linalg.eigvals(matrix)
    return not ((values.imag == 0) & (values.real <= 0)).any()
