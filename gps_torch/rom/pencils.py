"""The poles of a pencil (E, A), whose E may be singular, as a descriptor system's is."""

import math

import torch
from torch import Tensor

from gps_torch.linalg.autograd import plain
from gps_torch.linalg.dense import identity_like
from gps_torch.rom.derivatives import refuse_vmap, solve

RANK_TOLERANCE = 1e-13
"""A singular value below this fraction of the largest is a zero, up to the rounding of a projection."""

LOOSEST_TOLERANCE = 1e-8
"""Eliminating weak equations magnifies that rounding. Beyond this fraction it would hide true poles."""


def is_singular(matrices: Tensor) -> Tensor:
    """Which of the square matrices (..., k, k) are singular to rounding, or not finite, shape (...)."""
    values = torch.linalg.svdvals(_zero_unless_finite(matrices.detach()))
    return values[..., -1] <= RANK_TOLERANCE * values[..., 0]


def poles(E: Tensor, A: Tensor) -> Tensor:
    """The eigenvalues (..., k) of pencils (..., k, k), with infinity for each algebraic equation.

    They are NaN for a pencil that is not finite, or that is singular at every s.
    """
    singular = is_singular(E)
    matrix = solve(torch.where(singular[..., None, None], identity_like(E), E), A)
    sound = matrix.isfinite().all(-1).all(-1, keepdim=True)
    values = torch.where(sound, torch.linalg.eigvals(_zero_unless_finite(matrix)), math.nan)
    if not plain(singular).any():
        return values
    refuse_vmap(singular, "The search for the poles of a singular E")
    for index in map(tuple, plain(singular).nonzero().tolist()):
        bases = finite_part(E[index], A[index])
        values[index] = math.nan if bases is None else math.inf
        if bases is not None and (count := bases[0].shape[1]):
            right, left = bases
            inner = solve(left.mT @ E[index] @ right, left.mT @ A[index] @ right)
            values[index][:count] = torch.linalg.eigvals(inner)
    return values


def is_dissipative(E: Tensor, A: Tensor) -> Tensor:
    """Whether E is symmetric positive definite and A + A' negative definite, as any projection then is."""
    skew, size = (torch.linalg.matrix_norm(part) for part in (E - E.mT, E))
    failed = torch.linalg.cholesky_ex(torch.stack([E, -A - A.mT])).info.any(0)
    return ~failed & (skew <= RANK_TOLERANCE * size)


def grows(E: Tensor, A: Tensor, rate: float, dt: float | None = None) -> Tensor:
    """Which pencils (m, k, k) have a pole that is NaN, or whose real part exceeds the rate, shape (m,).

    A Galerkin projection of algebraic equations can leave E indefinite, and move an infinite pole to either
    half-plane. With ``dt``, the poles of such a pencil count only if implicit Euler amplifies their modes.
    """
    unsure = ~is_dissipative(E, A - rate * E)  # The usual case needs no poles, which are costly.
    E, values = E[unsure], poles(E[unsure], A[unsure])
    harmless = values.isinf() | (values.real <= rate + RANK_TOLERANCE * values.abs())
    if dt is not None:
        harmless |= ~is_dissipative(E, -E)[:, None] & ((1 - dt * values).abs() > 1)
    return unsure.masked_scatter(unsure, ~harmless.all(-1))


def finite_part(E: Tensor, A: Tensor) -> tuple[Tensor, Tensor] | None:
    """The bases V and W (k, f) whose projection of one pencil keeps exactly its f finite poles.

    ``None`` if the pencil is not finite, or is singular at every s.
    """
    if not (E.isfinite().all() and A.isfinite().all()):
        return None
    right, left = _consistent_states(E, A), _consistent_states(E.mT, A.mT)
    return None if right is None or left is None or right.shape != left.shape else (right, left)


def _consistent_states(E: Tensor, A: Tensor) -> Tensor | None:
    """A basis of the states that meet every algebraic equation, by Van Dooren's (1979) staircase.

    Each round restricts the pencil to the states that meet the equations without a derivative. Plain
    eigenvalues would not do: rounding moves a double infinite pole to about 1e8, in either half-plane.
    """
    basis = identity_like(E)
    size_E, size_A = (float(torch.linalg.matrix_norm(part.detach(), 2)) for part in (E, A))
    tolerance = RANK_TOLERANCE
    while len(E):
        equations, values, _ = torch.linalg.svd(E.detach())
        rank = int((values > tolerance * size_E).sum())
        if rank == len(E):
            break
        constraints = _null_space(E.mT, rank).mT @ A
        weakest = float(torch.linalg.svdvals(constraints.detach())[-1])
        if weakest <= RANK_TOLERANCE * size_A:
            return None
        tolerance = min(tolerance * size_A / weakest, LOOSEST_TOLERANCE)
        free, kept = _null_space(constraints, len(constraints)), equations[:, :rank]
        E, A, basis = kept.mT @ E @ free, kept.mT @ A @ free, basis @ free
    return basis


def _null_space(matrix: Tensor, rank: int) -> Tensor:
    """A basis of the null space, differentiable at a constant rank, which the SVD's own is not."""
    u, _, vh = torch.linalg.svd(matrix.detach())
    rows, inside, outside = u[:, :rank].mT @ matrix, vh[:rank].mT, vh[rank:].mT
    return outside - inside @ solve(rows @ inside, rows @ outside)


def _zero_unless_finite(matrices: Tensor) -> Tensor:
    return torch.where(matrices.isfinite().all(-1, keepdim=True).all(-2, keepdim=True), matrices, 0.0)
