"""The predictive second moment of bases that are weighted by their singular values.

With Y_i = X_i diag(s_i), turned to face each other, and Yhat = sum_i v_i Y_i,

    Sigma = Yhat Yhat' + (epsilon^2 / l) sum_ij K^-1[i, j] Y_i Y_j' + noise I.

Where the data pins a mode down, the first term decides it. Where a mode is weaker than the uncertainty
about the stronger ones, the second term replaces it by a direction in which those are likely to err.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import diagonal, identity_like, side_by_side, triangular_inverse
from gps_torch.models.core.kriging import Interpolation, Kriging
from gps_torch.models.macg.covariance import PredictiveCovariance
from gps_torch.storage.basis import RANK_TOLERANCE, GlobalBasis

WEAKEST_MODE = 1e-10
"""Weights are kept above this fraction of the whole, or rounding would swamp a mode at its own point."""

SHARED_MODES = 4
"""The second term is resolved in this many times k global POD modes. The rest of it joins the noise."""


def mode_weights(singular_values: Tensor) -> Tensor:
    """Scale each row (l, k) to length one, so that a point with a large solution does not outweigh others."""
    scaled = singular_values / singular_values.amax(-1, keepdim=True)
    return (scaled / torch.linalg.vector_norm(scaled, dim=-1, keepdim=True)).clamp_min(WEAKEST_MODE)


@dataclass(frozen=True, eq=False)
class WeightedBases:
    """The Y_i in coordinates, and what follows from them alone.

    Attributes:
        aligned: The Y_i, shape (l, r, k).
        modes: U, their leading global POD modes, shape (r, q).
        inside: U'Y_i, shape (l, q, k).
        outside: A factor (l, at most l) of the Gram matrix of the Y_i's parts outside U.
        novelty: The squared length of each Y_i's part outside the span of all other bases, shape (l,).
    """

    aligned: Tensor
    modes: Tensor
    inside: Tensor
    outside: Tensor
    novelty: Tensor

    @classmethod
    def of(cls, coordinates: Tensor, weights: Tensor) -> Self:
        """From orthonormal bases (l, r, k) and their :func:`mode_weights` (l, k)."""
        k, blocks = weights.shape[-1], coordinates * weights.unsqueeze(-2)
        left, values, _ = torch.linalg.svd(side_by_side(blocks), full_matrices=False)
        aligned, modes = _align(blocks, left[:, :k] * values[:k]), left[:, : SHARED_MODES * k].clone()
        inside = modes.mT @ aligned
        outside = torch.linalg.qr((aligned - modes @ inside).flatten(1).mT, mode="r").R.mT
        return cls(aligned, modes, inside, outside, _novelty(coordinates, weights))


def _align(blocks: Tensor, reference: Tensor) -> Tensor:
    """Generalised Procrustes: turn each block's columns towards the mean of them all."""
    for _ in range(50):
        left, _, right = torch.linalg.svd(blocks.mT @ reference)
        aligned = blocks @ (left @ right)
        reference = aligned.mean(0)
    return aligned


def _novelty(coordinates: Tensor, weights: Tensor) -> Tensor:
    """Block i's residual on the others has the inverse of block (i, i) of G^-1 as its Gram matrix."""
    columns = side_by_side(coordinates)
    ridged = torch.cat([columns, RANK_TOLERANCE * identity_like(columns)])
    rows = triangular_inverse(torch.linalg.qr(ridged, mode="r").R.mT).mT.unflatten(0, weights.shape)
    roots = triangular_inverse(torch.linalg.qr(rows.mT, mode="r").R.mT)
    return (roots * weights.unsqueeze(-2)).square().sum((-2, -1))


class MomentCovariance(PredictiveCovariance):
    """The second moment at m test points.

    It is scaled by the fraction of the prior variance that the data explains. The noise is not, so that
    far from the data the distribution is uniform, while its mean becomes the global POD basis.

    Args:
        basis: Q.
        data: The weighted bases.
        scalar: The factored K.
        weights: v, shape (m, l).
        variance: epsilon^2, shape (m,).
        size: The root of the explained fraction, shape (m,).
        leave_out: If true, m = l, and test point i is training point i, without its own basis.
    """

    caveat = (
        'With method="moment" the posterior aims at the snapshots, so a radius gives the spread of its own '
        "draws. The local POD subspace, whose weak modes it ignores, may lie outside every ball. For balls "
        "that cover that subspace use LatentSubspaceGP, and for the error of the snapshots use SnapshotGP."
    )

    def __init__(
        self,
        basis: GlobalBasis,
        data: WeightedBases,
        scalar: Kriging,
        weights: Tensor,
        variance: Tensor,
        size: Tensor,
        leave_out: bool,
    ) -> None:
        l, q, k = data.inside.shape
        self.data, self.weights, self.spread = data, weights, (variance / (l - int(leave_out))).sqrt()
        self.root, self.leave_out = triangular_inverse(scalar.tril), leave_out
        self.shared = None if leave_out else self._second_term(self.root)
        unresolved = (self.root @ data.outside).square().sum() / l
        unseen = (data.novelty * diagonal(scalar.inverse)).mean() if l > 1 else data.novelty[0]
        super().__init__(basis, k, k + q, variance * (unresolved + unseen) / basis.n, size)

    @classmethod
    def at_test_points(
        cls, basis: GlobalBasis, data: WeightedBases, scalar: Kriging, result: Interpolation
    ) -> Self:
        """Given the scalar posterior at the test points."""
        size = torch.linalg.vector_norm(result.whitened, dim=-2)
        return cls(basis, data, scalar, result.weights, result.noise, size, leave_out=False)

    @classmethod
    def of_folds(cls, basis: GlobalBasis, data: WeightedBases, scalar: Kriging) -> Self:
        """At each training point, given the others. The alignment and U remain those of all points."""
        weights, variance = scalar.leave_one_out()
        size = torch.linalg.vector_norm(weights @ scalar.tril, dim=-1)
        return cls(basis, data, scalar, weights, variance, size, leave_out=True)

    def factor(self, indices: Tensor) -> Tensor:
        estimate = (self.weights[indices] @ self.data.aligned.flatten(1)).unflatten(-1, (-1, self.k))
        second = self.shared
        if second is None:
            # K^-1 without point i is root' (I - u u') root, for u along the i-th column of the root.
            u = torch.nn.functional.normalize(self.root.mT[indices], dim=-1)
            second = self._second_term(self.root - u.unsqueeze(-1) * (u @ self.root).unsqueeze(-2))
        return torch.cat([estimate, self.spread[indices, None, None] * second], -1)

    def _second_term(self, root: Tensor) -> Tensor:
        """A factor (..., r, q) of sum_ij (root' root)[i, j] Y_i Y_j', within U."""
        inside = self.data.inside
        wide = side_by_side((root @ inside.flatten(1)).unflatten(-1, inside.shape[1:]))
        # Any orthonormal frame of the rows keeps the product and its derivative, so it needs no gradient.
        return self.data.modes @ (wide @ torch.linalg.qr(wide.detach().mT).Q)
