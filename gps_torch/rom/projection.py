"""Galerkin and Petrov-Galerkin projection: W'EV, W'AV, W'B, CV."""

from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from gps_torch.inputs import Array, as_bases, as_real, shape_of
from gps_torch.linalg.dense import identity_like
from gps_torch.rom.affine import AffineMatrix, Sparse
from gps_torch.rom.pymor_models import as_system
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
        basis: Q, orthonormal, shape (n, r). With ``None``, coordinates are the bases themselves.
        left_basis: P, shape (n, s), or ``None`` likewise. For Galerkin projection it is Q.
    """

    def __init__(self, system: ParametricSystem, basis: Tensor | None, left_basis: Tensor | None) -> None:
        self.system, self.basis, self.left_basis = system, basis, left_basis
        self.terms = {
            name: [_project(name, term, left_basis, basis) for term in matrix.matrices]
            for name, matrix in system.operators.items()
            if isinstance(matrix, AffineMatrix) and basis is not None and left_basis is not None
        }

    def __call__(self, points: Tensor, right: Tensor, left: Tensor | None = None) -> ReducedModels:
        """The models at the points (m, d), for coordinates a = ``right`` (..., m, r, k) and b = ``left``."""
        left = right if left is None else left
        reduced = {
            name: self._weighted(name, points, [_sandwich(name, term, left, right) for term in terms])
            for name, terms in self.terms.items()
        }
        if others := [name for name in "EABC" if name not in reduced]:
            each = [
                self._directly(others, point, left[..., i, :, :], right[..., i, :, :])
                for i, point in enumerate(points)
            ]
            reduced |= {name: torch.cat([one[name] for one in each], dim=-3) for name in others}
        return ReducedModels(reduced["E"], reduced["A"], reduced["B"], reduced["C"], right, self.basis)

    def _weighted(self, name: str, points: Tensor, terms: list[Tensor]) -> Tensor:
        """The sum of an affine matrix's reduced terms, each (..., m, rows, columns)."""
        weights = cast(AffineMatrix, self.system.operators[name]).weights(points)
        return (torch.stack(terms, dim=-1) * weights[:, None, None, :]).sum(-1)

    def _directly(self, names: list[str], point: Tensor, left: Tensor, right: Tensor) -> dict[str, Tensor]:
        """Reduced matrices (..., 1, rows, columns) at one point, by way of the n-sized bases."""
        W = (left if self.left_basis is None else self.left_basis @ left).unsqueeze(-3)
        V = (right if self.basis is None else self.basis @ right).unsqueeze(-3)
        reduced = {}
        for name in names:
            matrix = self.system.operators.get(name)
            if isinstance(matrix, AffineMatrix):
                terms = [_project(name, term, W, V) for term in matrix.matrices]
                reduced[name] = self._weighted(name, point[None], terms)
            elif point.requires_grad and torch.is_grad_enabled():
                raise ValueError(
                    f"{name} is not affine, so it has no gradient in the parameters. Give it as a list of "
                    "(coefficient, matrix) pairs, or detach the points."
                )
            else:
                reduced[name] = _project(name, self.system.matrix(name, point), W, V)
        return reduced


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
    points, m = points.to(right.device), len(points)
    if len(left) == len(right) == 1:
        identity = identity_like(right).expand(m, -1, -1)
        return ProjectedSystem(system, right[0], left[0])(points, identity)
    return ProjectedSystem(system, None, None)(points, right.expand(m, -1, -1), left.expand(m, -1, -1))


def _as_stack(bases: Array, name: str, count: int) -> Tensor:
    if isinstance(bases, torch.distributions.Distribution):
        raise ValueError(f"{name} is a distribution; pass its mean or a sample, or use ParametricROM.")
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
