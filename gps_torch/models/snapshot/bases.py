"""The formulas for a predicted basis of any order: the leading eigenvectors of a second moment."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import block_precision, identity_like, length, side_by_side
from gps_torch.linalg.spectral import top_eigenpairs
from gps_torch.models.core.kriging import Kriging
from gps_torch.models.snapshot.errors import reference_norms

MODES = 8
"""This many modes in time are aligned. The weaker ones vary too roughly to gain from it."""

ALIGNED_COLUMNS = 640
"""Alignment solves a system with a row for each mode of each point, and is kept to this size."""

STIFFNESS = 0.03
"""The cost of changing each point's modes by their own size, as a fraction of their roughness."""

LEAST_SIZE = 1e-11
"""At a training point the error's shapes still count this much, so that they complete the basis."""

HEAD = 48
"""The first columns of a basis come from a narrow factor, with twice as many shapes of the error."""


def aligned_count(shape: tuple[int, ...]) -> int:
    """How many modes of the snapshots (l, r, t) are aligned. With under 3 points or 2 modes, none are."""
    l, r, t = shape
    count = min(MODES, r, t, ALIGNED_COLUMNS // l)
    return count if count > 1 and l > 2 else 0


def time_modes(coordinates: Tensor, count: int) -> Tensor:
    """The leading right singular vectors V (t, count) of all points' snapshots, which count alike."""
    sizes = reference_norms(coordinates.flatten(1))[:, None, None]
    triangle = torch.linalg.qr((coordinates / sizes).flatten(0, 1), mode="r").R
    return torch.linalg.svd(triangle, full_matrices=False).Vh[:count].mT


@dataclass(frozen=True, eq=False)
class Alignment:
    """Snapshots whose leading modes W_i = C_i V are mixed, as W_i A_i, so as to vary most smoothly.

    A subspace often changes far more slowly than the dynamics within it. The A_i take up the dynamics;
    they are interpolated too, and undone at the test point.

    Attributes:
        times: V, shape (t, q).
        mixings: The A_i, shape (l, q, q). Their mean is the identity.
        mixed: The W_i A_i, shape (l, r, q).
        coordinates: The C_i, shape (l, r, t).
    """

    times: Tensor
    mixings: Tensor
    mixed: Tensor
    coordinates: Tensor

    @classmethod
    def of(cls, coordinates: Tensor, times: Tensor, kriging: Kriging) -> Self:
        """Minimise tr(A'BA) / tr(I'BI) + STIFFNESS mean |A_i - I|^2, where B is the W_i's roughness."""
        modes, (l, q) = coordinates @ times, (len(coordinates), times.shape[1])
        columns = side_by_side(modes)
        blocks = block_precision(columns.mT @ columns, kriging.precision).view(l, q, l, q)
        roughness = torch.einsum("iaja->", blocks).abs() + 1e-12 * torch.einsum("iaia->", blocks) + 1e-300
        rows = (blocks - blocks.mean(0)) / roughness
        system = (rows - rows.mean(2, keepdim=True)).reshape(l * q, l * q)
        system = system + STIFFNESS / l * identity_like(system)
        change = torch.linalg.solve_ex(system, rows.sum(2).flatten(0, 1)).result.view(l, q, q)
        mixings = identity_like(change) - change
        return cls(times, mixings, modes @ mixings, coordinates)

    def modes(self, weights: Tensor) -> Tensor:
        """The leading modes (..., r, q) for kriging weights (..., l)."""
        mixing, mixed = (torch.tensordot(weights, part, 1) for part in (self.mixings, self.mixed))
        return torch.linalg.solve_ex(mixing, mixed, left=False).result

    def snapshots(self, weights: Tensor) -> Tensor:
        """All modes (..., r, t): the :meth:`modes`, and the weaker ones as they are."""
        plain = torch.tensordot(weights, self.coordinates, 1)
        return plain + (self.modes(weights) - plain @ self.times) @ self.times.mT


def missed(basis: Tensor, matrices: Tensor) -> Tensor:
    """The norm of what the first 1, ..., k columns of bases (..., r, k) miss of matrices, shape (..., k)."""
    inside = basis.mT @ matrices
    outside = length((matrices - basis @ inside).flatten(-2)).unsqueeze(-1)
    # Summing the tail keeps the digits that subtracting the head would lose.
    squares = torch.cat([inside.square().sum(-1)[..., 1:], outside.square()], -1)
    return squares.flip(-1).cumsum(-1).flip(-1).sqrt()


def projection_errors(factors: Tensor, snapshots: Tensor) -> Tensor:
    """The geometric mean, over k, of the relative error of snapshots (l, r, t) in the top k of (l, r, q)."""
    errors = missed(top_eigenpairs(factors, factors.shape[-1])[0], snapshots)
    return (errors / length(snapshots.flatten(1)).unsqueeze(-1) + LEAST_SIZE).log().mean(-1).exp()


def principal_mixtures(residuals: Tensor) -> Tensor:
    """The right singular vectors (l t, r) of residuals (l, r, t) that lie side by side."""
    return torch.linalg.svd(side_by_side(residuals.detach()), full_matrices=False).Vh.mT


def missed_fractions(residuals: Tensor, coordinates: Tensor, folds: Tensor, lost: float) -> Tensor:
    """The fraction of a fold's residual that k modes of the other points miss, for k = 1, ..., r.

    A new point's error has directions that no training point has. The residuals alone cannot show that,
    since each lies in the span of them all.
    """
    scaled = coordinates / reference_norms(coordinates.flatten(1))[:, None, None]
    r, fractions = coordinates.shape[1], []
    for i in folds.tolist():
        vectors, values = top_eigenpairs(side_by_side(torch.cat([scaled[:i], scaled[i + 1 :]])), r)
        known = values.sqrt() > max(lost, LEAST_SIZE) * len(scaled) ** 0.5
        fractions.append(missed(vectors * known, residuals[i]) / length(residuals[i].flatten()))
    return torch.stack(fractions).mean(0)


@dataclass(frozen=True)
class SecondMoment:
    """F F' at m test points, where F is ``known`` beside ``size`` times ``shapes``.

    Attributes:
        known: The mean and the like, shape (m, r, t), with a norm of about one.
        size: That of the error, shape (m,).
        shapes: The error's principal components (r, r), leading first.
    """

    known: Tensor
    size: Tensor
    shapes: Tensor

    def factor(self, count: int | None = None) -> Tensor:
        """F, with this many of the shapes."""
        return torch.cat([self.known, (self.size[:, None, None] + LEAST_SIZE) * self.shapes[:, :count]], -1)

    def basis(self, k: int) -> Tensor:
        """The k leading eigenvectors (m, r, k). Whatever k is, the first ones are the same."""
        if len(self.shapes) <= 2 * HEAD:
            return top_eigenpairs(self.factor(), k)[0]
        head = top_eigenpairs(self.factor(2 * HEAD), min(k, HEAD))[0]
        if k <= HEAD:
            return head
        # The head leads the factor, so that the rest is orthogonal to it however weak that is.
        whole = self.factor()
        ramp = torch.linspace(3, 2, HEAD, dtype=head.dtype, device=head.device)  # Ties can stall an SVD.
        lead = torch.linalg.matrix_norm(whole.detach(), keepdim=True) * ramp * head
        rest = top_eigenpairs(torch.cat([lead, whole - head @ (head.mT @ whole)], -1), k)[0]
        return torch.cat([head, rest[..., HEAD:]], -1)
