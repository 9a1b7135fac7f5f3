"""Galerkin and Petrov-Galerkin projection: W'EV, W'AV, W'B, CV."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from gps_torch.inputs import Array, as_bases, as_real, shape_of
from gps_torch.rom.affine import AffineMatrix, Sparse
from gps_torch.rom.bridge import as_system
from gps_torch.rom.reduced import ReducedModels
from gps_torch.rom.system import ParametricSystem

if TYPE_CHECKING:
    from pymor.models.iosys import LTIModel


class ProjectedSystem:
    """A system projected once onto global bases, from which any subspace within them is cheap.

    For V = Q a and W = P b, an affine matrix reduces to W'AV = sum_j f_j(theta) b' (P'A_j Q) a, and the
    brackets are stored. A matrix that is not affine is assembled and projected anew at each point.

    Args:
        system: The full system.
        basis: Q, orthonormal, shape (n, r).
        left_basis: P, shape (n, s); Q by default.
    """

    def __init__(self, system: ParametricSystem, basis: Tensor, left_basis: Tensor | None = None) -> None:
        self.system, self.basis = system, basis
        self.left_basis = basis if left_basis is None else left_basis
        self.terms = {
            name: [_project(name, term, self.left_basis, basis) for term in matrix.matrices]
            for name, matrix in system.operators.items()
            if isinstance(matrix, AffineMatrix)
        }

    def __call__(self, points: Tensor, right: Tensor, left: Tensor | None = None) -> ReducedModels:
        """The models at the points (m, d), for coordinates a = ``right`` (..., m, r, k) and b = ``left``."""
        left = right if left is None else left
        E, A, B, C = (self._reduce(name, points, left, right) for name in "EABC")
        return ReducedModels(E, A, B, C, right, self.basis)

    def _reduce(self, name: str, points: Tensor, left: Tensor, right: Tensor) -> Tensor:
        matrix = self.system.operators.get(name)
        if isinstance(matrix, AffineMatrix):
            weights = matrix.weights(points)[..., None, None].unbind(1)
            parts = [
                w * _sandwich(name, t, left, right) for w, t in zip(weights, self.terms[name], strict=True)
            ]
            return torch.stack(parts).sum(0)
        if points.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                f"{name} is not affine, so it has no gradient in the parameters. Give it as a list of "
                "(coefficient, matrix) pairs, or detach the points."
            )
        parts = []
        for i, point in enumerate(points):
            W, V = self.left_basis @ left[..., i, :, :], self.basis @ right[..., i, :, :]
            parts.append(_project(name, self.system.matrix(name, point), W, V))
        return torch.stack(parts, dim=-3)


def project(
    system: "ParametricSystem | LTIModel", x: Array, bases: Array, left_bases: Array | None = None
) -> ReducedModels:
    """Reduce a system with bases of your own, at a cost linear in n.

    Args:
        system: The full system, or a pyMOR ``LTIModel``.
        x: Parameter points, shape (m, d).
        bases: V, one for each point (m, n, k), or one for all (n, k). They are orthonormalised.
        left_bases: W, likewise, for Petrov-Galerkin; V by default.

    Example:
        >>> from gps_torch import problems
        >>> problem = problems.reaction_diffusion()
        >>> snapshots = problem.snapshots(1.0)
        >>> models = project(problem.system, [1.0], torch.linalg.svd(snapshots).U[:, :6])
        >>> states, outputs = models.simulate(problem.dt, problem.steps)
        >>> bool(models.state_error(states, snapshots) < 1e-3)
        True
    """
    system = as_system(system)
    points = system.points(x)
    right = _as_stack(bases, "bases", len(points))
    left = right if left_bases is None else _as_stack(left_bases, "left_bases", len(points))
    if left.shape[1:] != right.shape[1:]:
        raise ValueError(
            f"bases have (n, k) = {tuple(right.shape[1:])} and left_bases have {tuple(left.shape[1:])}; "
            "they must agree."
        )
    points = points.to(right.device)
    identity = torch.eye(right.shape[-1], dtype=right.dtype, device=right.device).expand(len(points), -1, -1)
    if len(left) == len(right) == 1:
        return ProjectedSystem(system, right[0], left[0])(points, identity)
    left, right = (stack.expand(len(points), -1, -1) for stack in (left, right))
    each = [
        ProjectedSystem(system, V, W)(point[None], identity[:1])
        for point, V, W in zip(points, right, left, strict=True)
    ]
    E, A, B, C = (torch.cat([getattr(model, name) for model in each]) for name in "EABC")
    return ReducedModels(E, A, B, C, right)


def _as_stack(bases: Array, name: str, count: int) -> Tensor:
    listed = isinstance(bases, list | tuple) and len(bases) > 0
    if (len(shape_of(bases[0], name)) + 1 if listed else len(shape_of(bases, name))) == 2:  # type: ignore[index]
        return as_bases([as_real(bases, name)], name)
    return as_bases(bases, name, count)


def _sandwich(name: str, matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    product = matrix if name == "B" else matrix @ right
    return product if name == "C" else left.mT @ product


def _project(name: str, matrix: Sparse, left: Tensor, right: Tensor) -> Tensor:
    n = right.shape[-2]
    if matrix.shape[name == "C"] != n or (name in "EA" and matrix.shape[1] != n):
        raise ValueError(
            f"The system's {name} has shape {matrix.shape}, but the bases have n = {n} rows. "
            "Take the bases from snapshots of this system."
        )
    if name == "B":
        return _sparse_product(matrix.T, left).mT
    product = _sparse_product(matrix, right)
    return product if name == "C" else left.mT @ product


def _sparse_product(matrix: Sparse, dense: Tensor) -> Tensor:
    """``matrix @ dense`` for dense (..., n, k), on its device and differentiable in it."""
    entries = matrix.tocoo()
    indices = torch.from_numpy(np.stack(entries.coords).astype(np.int64))
    sparse = torch.sparse_coo_tensor(
        indices, entries.data, matrix.shape, dtype=dense.dtype, device=dense.device, check_invariants=False
    )
    columns = dense.movedim(-2, 0)
    product = torch.sparse.mm(sparse, columns.flatten(1).contiguous())
    return product.unflatten(1, columns.shape[1:]).movedim(0, -2)
