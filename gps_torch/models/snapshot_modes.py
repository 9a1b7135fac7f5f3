"""The formulas for a predicted basis of any order: the leading eigenvectors of a second moment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import block_precision, identity_like, side_by_side
from gps_torch.linalg.spectral import top_eigenpairs
from gps_torch.models.error_scale import ErrorScale
from gps_torch.models.kriging import Kriging
from gps_torch.models.scalar import ScalarGP
from gps_torch.models.snapshot_errors import length

MODES = 8
"""This many modes in time are aligned. The weaker ones vary too roughly to gain from it."""

ALIGNED_COLUMNS = 640
"""Alignment solves a system with a row for each mode of each point, and is kept to this size."""

STIFFNESS = 0.1
"""The cost of changing each point's modes by their own size, as a share of their roughness."""

LEAST_SIZE = 1e-11
"""At a training point the error's shapes still count this much, so that they complete the basis."""

HEAD = 32
"""The first columns of a basis come from a narrow factor, with twice as many shapes of the error."""


def aligned_count(coordinates: Tensor) -> int:
    """How many modes of the snapshots (l, r, t) are aligned. With under 3 points or 2 modes, none are."""
    l, r, t = coordinates.shape
    count = min(MODES, r, t, ALIGNED_COLUMNS // l)
    return count if count > 1 and l > 2 else 0


def time_modes(coordinates: Tensor, count: int) -> Tensor:
    """The leading right singular vectors V (t, count) of all points' snapshots, which count alike."""
    sizes = torch.linalg.matrix_norm(coordinates, keepdim=True).clamp_min(1e-150)
    triangle = torch.linalg.qr((coordinates / sizes).flatten(0, 1), mode="r").R
    return torch.linalg.svd(triangle, full_matrices=False).Vh[:count].mT


@dataclass(frozen=True, eq=False)
class Alignment:
    """Snapshots whose leading modes W_i = C_i V are mixed, as W_i A_i, so as to vary most smoothly.

    A subspace often changes far more slowly than the dynamics within it. The A_i take up the dynamics;
    they are interpolated too, and undone at the target.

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


def projection_errors(factors: Tensor, snapshots: Tensor) -> Tensor:
    """The geometric mean, over k, of the relative error of snapshots (l, r, t) in the top k of (l, r, q)."""
    vectors = top_eigenpairs(factors, factors.shape[-1])[0]
    inside, whole = vectors.mT @ snapshots, snapshots.square().sum((-2, -1)).unsqueeze(-1) + 1e-300
    missed = (whole - inside.square().sum(-1).cumsum(-1)) / whole
    # The subtraction resolves squared errors down to 1e-14.
    return (missed.clamp_min(0) + 1e-14).log().mean(-1).div(2).exp()


def principal_mixtures(residuals: Tensor) -> Tensor:
    """The right singular vectors (l t, r) of residuals (l, r, t) that lie side by side."""
    return torch.linalg.svd(side_by_side(residuals.detach()), full_matrices=False).Vh.mT


@dataclass(frozen=True, eq=False)
class AlignedPredictor:
    """Aligned snapshots with a kernel of their own, and what their folds tell of the error.

    Attributes:
        model: A private copy that holds that kernel.
        kriging: Its factored correlations.
        alignment: The snapshots.
        shapes: The principal components (r, r) of the folds' residuals, with a norm of one together.
        scale: The law of their size, beside the kriging deviation.
    """

    model: ScalarGP
    kriging: Kriging
    alignment: Alignment
    shapes: Tensor
    scale: ErrorScale

    @classmethod
    def of(cls, model: ScalarGP, kriging: Kriging, alignment: Alignment) -> Self:
        """Predict each point from the others."""
        weights, noise = kriging.leave_one_out()
        residuals = alignment.coordinates - alignment.snapshots(weights)
        errors = length(residuals.flatten(1))
        residuals = residuals / noise.sqrt()[:, None, None]
        shapes = side_by_side(residuals) @ principal_mixtures(residuals) / length(residuals.flatten())
        scale = ErrorScale.estimate(model.unit_points(model.used_points), errors, noise.sqrt())
        return cls(model, kriging, alignment, shapes, scale)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The snapshots (m, r, t) at points (m, d), and the median size of their error (m,)."""
        result = self.model.interpolate(points, self.kriging)
        size = (result.noise + self.model.nugget).sqrt() * self.scale.level(
            self.model.unit_points(points)
        ).exp()
        return self.alignment.snapshots(result.weights), size


@dataclass(frozen=True)
class SecondMoment:
    """F F' at m targets, where F holds ``known`` and each error's size times its shapes, side by side.

    Attributes:
        known: The mean and the like, shape (m, r, t), with a norm of about one.
        errors: Pairs of a size (m,) and principal components (r, r), leading first.
    """

    known: Tensor
    errors: Sequence[tuple[Tensor, Tensor]]

    def factor(self, count: int | None = None) -> Tensor:
        """F, with this many of each error's components."""
        scaled = ((size[:, None, None] + LEAST_SIZE) * shapes[:, :count] for size, shapes in self.errors)
        return torch.cat([self.known, *scaled], -1)

    def basis(self, k: int) -> Tensor:
        """The k leading eigenvectors (m, r, k). Whatever k is, the first ones are the same."""
        if self.known.shape[-2] <= 2 * HEAD:
            return top_eigenpairs(self.factor(), k)[0]
        head = top_eigenpairs(self.factor(2 * HEAD), min(k, HEAD))[0]
        if k <= HEAD:
            return head
        # The head leads the factor, so that the rest is orthogonal to it however weak that is.
        whole = self.factor()
        lead = 2 * torch.linalg.matrix_norm(whole.detach(), keepdim=True) * head
        rest = top_eigenpairs(torch.cat([lead, whole - head @ (head.mT @ whole)], -1), k)[0]
        return torch.cat([head, rest[..., HEAD:]], -1)
