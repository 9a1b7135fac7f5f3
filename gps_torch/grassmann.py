"""Geometry of the Grassmann manifold G(k, n), the k-dimensional subspaces of n-space.

A subspace is given by any basis, shape (..., n, k). Every function broadcasts over the leading
axes, is differentiable, and costs O(n k^2).

Example:
    >>> x, y = [[1.0], [0.0]], [[3.0], [3.0]]
    >>> round(distance(x, y).item(), 4)
    0.7854
    >>> halfway = exp(x, log(x, y) / 2)
    >>> round(distance(halfway, y).item(), 4)
    0.3927
"""

import math

import torch
from torch import Tensor

from gps_torch.inputs import Array, as_real, broadcasts, check_finite, check_memory, check_rank
from gps_torch.linalg.autograd import full_precision, linearised, plain
from gps_torch.linalg.dense import identity_like, orthonormal_factor

__all__ = ["distance", "exp", "log", "orthonormalize", "principal_angles", "squared_distance"]


@full_precision
def orthonormalize(basis: Array) -> Tensor:
    """An orthonormal basis of the same subspace, by QR. An orthonormal basis comes back as it is.

    Raises:
        ValueError: If the basis is complex, not finite, or rank-deficient.
    """
    matrix = _as_matrix(basis, "basis")
    return _checked_factor(matrix, "basis", matrix.dtype)


@full_precision
def principal_angles(x: Array, y: Array) -> Tensor:
    """The k principal angles between two subspaces, in radians and ascending, shape (..., k)."""
    return angles_between(*_orthonormal_pair(x, y))


@full_precision
def angles_between(x: Tensor, y: Tensor) -> Tensor:
    """:func:`principal_angles` for bases known to be orthonormal, without its checks."""
    overlap = x.mT @ y
    # Cosines alone lose half the digits near 0, and sines alone lose them near pi / 2.
    sines = torch.linalg.svdvals(y - x @ overlap).flip(-1)
    return torch.atan2(sines, torch.linalg.svdvals(overlap))


def distance(x: Array, y: Array) -> Tensor:
    """The geodesic distance, which is the 2-norm of the principal angles, shape (...)."""
    return torch.linalg.vector_norm(principal_angles(x, y), dim=-1)


def squared_distance(x: Array, y: Array) -> Tensor:
    """The squared geodesic distance, shape (...). Its gradient is zero where the subspaces meet."""
    return principal_angles(x, y).square().sum(-1)


@full_precision
def log(x: Array, y: Array) -> Tensor:
    """The tangent at ``x`` of the shortest geodesic to ``y``, shape (..., n, k).

    The tangent refers to the basis ``orthonormalize(x)``, and its Frobenius norm is the distance.
    Where an angle is pi / 2 there are several shortest geodesics, and this gives one of them.
    """
    x, y = _orthonormal_pair(x, y)
    overlap = x.mT @ y
    return (y - x @ overlap) @ _stretch_to_arcs(overlap.mT)


@full_precision
def exp(x: Array, tangent: Array) -> Tensor:
    """An orthonormal basis of the subspace reached from ``x`` along ``tangent``, shape (..., n, k).

    The tangent refers to the basis ``orthonormalize(x)``. Its part inside ``x`` moves nothing.
    """
    x, tangent = _as_matrix(x, "x"), _as_matrix(tangent, "tangent")
    dtype = _common_dtype(x, tangent, "tangent")
    x, tangent = _checked_factor(x, "x", dtype), tangent.to(dtype)
    tangent = tangent - x @ (x.mT @ tangent)
    # With H = T'T, the exponential of [[0, -H], [I, 0]] has cos(sqrt H) over sinc(sqrt H) as its
    # first block column. Unlike an SVD of T, that has a gradient at repeated and at zero angles.
    length = torch.linalg.matrix_norm(tangent.detach(), keepdim=True).clamp_min(1)
    if (plain(length) > torch.finfo(dtype).eps ** -0.5).any():
        raise ValueError(
            f"The tangent is {plain(length).max():.3g} radians long, so rounding would decide where it ends. "
            "If it comes from interpolation, stay closer to the data."
        )
    # Sharing the length between the two blocks keeps the exponential accurate for long tangents.
    square = tangent.mT @ tangent / length
    zero = torch.zeros_like(square)
    generator = torch.cat(
        [torch.cat([zero, -square], -1), torch.cat([length * identity_like(square) + zero, zero], -1)], -2
    )
    cosine, sinc = torch.linalg.matrix_exp(generator)[..., : x.shape[-1]].chunk(2, dim=-2)
    return orthonormal_factor(x @ cosine + tangent @ sinc / length)


def _as_matrix(value: Array, name: str) -> Tensor:
    matrix = as_real(value, name)
    if matrix.dim() < 2 or not 0 < matrix.shape[-1] <= matrix.shape[-2]:
        raise ValueError(
            f"{name} must have shape (..., n, k) with 0 < k <= n, one basis vector a column; "
            f"got {tuple(matrix.shape)}."
        )
    check_finite(matrix, name)
    return matrix


def _common_dtype(x: Tensor, other: Tensor, name: str) -> torch.dtype:
    if x.shape[-2:] != other.shape[-2:] or not broadcasts(x.shape, other.shape):
        raise ValueError(
            f"x has shape {tuple(x.shape)} and {name} has shape {tuple(other.shape)}; they must share "
            "n and k, and their leading axes must broadcast."
        )
    shape = torch.broadcast_shapes(x.shape, other.shape)
    check_memory(shape, "The pairs of bases", "Pass fewer at a time.", x.device, copies=3)
    return torch.promote_types(x.dtype, other.dtype)


def _checked_factor(matrix: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    precision, matrix = matrix.dtype, matrix.to(dtype)
    factor = orthonormal_factor(matrix)
    check_rank(factor.detach().mT @ matrix.detach(), name, precision)
    return factor


def _orthonormal_pair(x: Array, y: Array) -> tuple[Tensor, Tensor]:
    x, y = _as_matrix(x, "x"), _as_matrix(y, "y")
    dtype = _common_dtype(x, y, "y")
    return _checked_factor(x, "x", dtype), _checked_factor(y, "y", dtype)


def _arc_over_sine(cosine: Tensor) -> Tensor:
    return 1 / torch.sinc(torch.acos(cosine.clamp_max(1)) / math.pi)


def _arc_over_sine_derivative(cosine: Tensor) -> Tensor:
    gap = 1 - cosine
    series = -(1 / 3 + 4 * gap / 15 + 6 * gap**2 / 35)
    near_one = gap < torch.finfo(cosine.dtype).eps ** 0.25
    return torch.where(near_one, series, (cosine * _arc_over_sine(cosine) - 1) / (1 - cosine**2))


def _stretch_to_arcs(overlap: Tensor) -> Tensor:
    """U cos(t) V' -> U (t / sin t) V'. Divided differences keep its derivative finite at equal angles."""
    u, cosines, vh = torch.linalg.svd(overlap.detach())

    def derivative(change: Tensor) -> Tensor:
        rounding = torch.finfo(cosines.dtype).eps
        row, column = cosines.unsqueeze(-1), cosines.unsqueeze(-2)
        f_row, f_column = _arc_over_sine(row), _arc_over_sine(column)
        stretch = torch.where(
            (row - column).abs() < rounding ** (1 / 3),
            _arc_over_sine_derivative((row + column) / 2),
            (f_row - f_column) / (row - column),
        )
        turn = (f_row + f_column) / (row + column).clamp_min(rounding)
        turn = turn * (1 - identity_like(turn))
        inner = u.mT @ change @ vh.mT
        return u @ (stretch * (inner + inner.mT) + turn * (inner - inner.mT)) @ vh / 2

    return linearised(u * _arc_over_sine(cosines).unsqueeze(-2) @ vh, overlap, derivative)
