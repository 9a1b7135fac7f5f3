"""Galerkin and Petrov-Galerkin projection: W'EV, W'AV, W'B, CV."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gps_torch.inputs import Array, as_bases, as_real, check_memory, shape_of
from gps_torch.linalg.autograd import varied
from gps_torch.linalg.dense import identity_like
from gps_torch.rom.affine import AffineMatrix, Sparse
from gps_torch.rom.derivatives import sparse_product
from gps_torch.rom.pymor.models import as_system
from gps_torch.rom.reduced_models import ReducedModels, weighted
from gps_torch.rom.scaling import rescaled, row_weights
from gps_torch.rom.system import MatrixFunction, ParametricSystem

if TYPE_CHECKING:
    from pymor.models.interface import Model

LOADS = ("B", "x0", "E x0")
"""The matrices whose columns are no unknowns, so that only their rows are projected."""


class ProjectedSystem:
    """A system projected once onto global bases, from which any subspace within them is cheap.

    For V = Q a and W = P b, an affine matrix reduces to W'AV = sum_j f_j(theta) b' (P'A_j Q) a, and the
    brackets are stored. A matrix that is not affine is assembled and projected anew at each point.

    Args:
        system: The full system.
        basis: Q, orthonormal, shape (n, r). With ``None``, coordinates are the bases themselves.
        left_basis: P, shape (n, s), or ``None`` likewise. For Galerkin projection it is Q.
        product: The inner product in which Q is orthonormal, if not the plain one.
        names: The matrices that will be asked for, if not all of the system's. ``"E x0"`` is one too.
    """

    def __init__(
        self,
        system: ParametricSystem,
        basis: Tensor | None,
        left_basis: Tensor | None,
        product: Sparse | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        self.system, self.basis, self.left_basis, self.product = system, basis, left_basis, product
        self.operators = {name: _operator(system, name) for name in names or {*"EABC", *system.operators}}
        self.terms = {
            name: torch.stack([self._project(name, term, left_basis, basis) for term in matrix.matrices])
            for name, matrix in sorted(self.operators.items())
            if isinstance(matrix, AffineMatrix) and basis is not None and left_basis is not None
        }

    def __call__(self, points: Tensor, right: Tensor, left: Tensor | None = None) -> ReducedModels:
        """The models at the points (m, d), for coordinates a = ``right`` (..., m, r, k) and b = ``left``."""
        check_memory((*right.shape[:-2], *right.shape[-1:] * 2), "The models", "Take fewer at a time.")
        E, A, B, C = (self.matrix(name, points, right if left is None else left, right) for name in "EABC")
        initial = self.matrix("x0", points, right, right) if "x0" in self.operators else None
        return ReducedModels(E, A, B, C, right, self.basis, initial, self.system.clock, self.product)

    def matrix(
        self, name: str, points: Tensor, left: Tensor | None = None, right: Tensor | None = None
    ) -> Tensor:
        """One reduced matrix (..., m, rows, columns). Without coordinates, that of the global bases."""
        matrix = self.operators[name]
        if not isinstance(matrix, AffineMatrix) and varied(points):
            raise ValueError(
                f"{name} is not affine, so it has no gradient in the parameters, in reverse or forward mode. "
                "Give it as a list of (coefficient, matrix) pairs, or detach the points."
            )
        weights = (
            matrix.weights(points) if isinstance(matrix, AffineMatrix) else torch.ones_like(points[:, :1])
        )
        if name in self.terms:
            if left is None or right is None:
                return torch.tensordot(weights, self.terms[name], 1)
            terms = (sandwich(name, term, left, right) for term in self.terms[name])
            return sum(weight[:, None, None] * term for weight, term in zip(weights.mT, terms, strict=True))  # type: ignore[return-value]
        each = []
        for i, point in enumerate(points):
            W, V = _lifted(self.left_basis, left, i), _lifted(self.basis, right, i)
            parts = matrix.matrices if isinstance(matrix, AffineMatrix) else (matrix(point),)
            each.append(torch.stack([self._project(name, part, W, V) for part in parts], -1) @ weights[i])
        return torch.stack(each, -3)

    def _project(self, name: str, matrix: Sparse, left: Tensor, right: Tensor) -> Tensor:
        n = right.shape[-2]
        if matrix.shape[name == "C"] != n or (name in ("E", "A") and matrix.shape[1] != n):
            raise ValueError(
                f"The system's {name} has shape {matrix.shape}, but the bases have n = {n} rows. "
                "Take the bases from snapshots of this system."
            )
        if name == "x0":
            return right.mT @ weighted(self.product, right.new_tensor(matrix.toarray()))
        if name in LOADS:
            return sparse_product(matrix.T, left).mT
        product = sparse_product(matrix, right)
        return product if name == "C" else left.mT @ product


def sandwich(name: str, matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Project a dense matrix of the system further, on each side that runs over the unknowns."""
    product = matrix if name in LOADS else matrix @ right
    return product if name == "C" else left.mT @ product


def _operator(system: ParametricSystem, name: str) -> AffineMatrix | MatrixFunction:
    """One of the system's matrices, or a product such as ``"E x0"``, which is affine if its factors are."""
    first, *rest = (system.operators.get(factor) for factor in name.split())
    if all(isinstance(factor, AffineMatrix) for factor in (first, *rest)):
        return first @ rest[0] if rest else first  # type: ignore[operator, return-value]
    return partial(_assembled, system, name)


def _assembled(system: ParametricSystem, name: str, point: Tensor) -> Sparse:
    first, *rest = (system.matrix(factor, point) for factor in name.split())
    return first @ rest[0] if rest else first


def _lifted(basis: Tensor | None, coordinates: Tensor | None, i: int) -> Tensor:
    """The n-sized basis at point i. One of the two factors may be missing."""
    if coordinates is None:
        return basis  # type: ignore[return-value]
    return coordinates[..., i, :, :] if basis is None else basis @ coordinates[..., i, :, :]


def project(
    system: "ParametricSystem | Model", x: Array, bases: Array, left_bases: Array | None = None
) -> ReducedModels:
    """Reduce a system with bases of your own, at a cost linear in n.

    Args:
        system: The full system, or a pyMOR model.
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
    batch = points.shape[:-1]
    right = _as_stack(bases, "bases", batch)
    left = right if left_bases is None else _as_stack(left_bases, "left_bases", batch)
    if left.shape[1:] != right.shape[1:]:
        raise ValueError(
            f"bases have (n, k) = {tuple(right.shape[1:])} and left_bases have {tuple(left.shape[1:])}; "
            "they must agree."
        )
    points, m = points.flatten(0, -2).to(right.device), batch.numel()
    if left_bases is None:
        system = rescaled(system, row_weights(system, points))
    if len(left) == len(right) == 1:
        models = ProjectedSystem(system, right[0], left[0])(points, identity_like(right).expand(m, -1, -1))
    else:
        models = ProjectedSystem(system, None, None)(points, right.expand(m, -1, -1), left.expand(m, -1, -1))
    return models.reshape(*batch)


def _as_stack(bases: Array, name: str, batch: torch.Size) -> Tensor:
    if isinstance(bases, torch.distributions.Distribution):
        raise ValueError(f"{name} is a distribution; pass its mean or a sample, or use ParametricROM.")
    listed = isinstance(bases, list | tuple) and len(bases) > 0
    if (len(shape_of(bases[0], name)) + 1 if listed else len(shape_of(bases, name))) == 2:  # type: ignore[index]
        return as_bases([as_real(bases, name)], name)
    if len(batch) > 1:
        if (shape := shape_of(bases, name))[:-2] != batch:
            raise ValueError(
                f"{name} must have shape (n, k), or {tuple(batch)} of those as x has; got {shape}."
            )
        bases = as_real(bases, name).flatten(0, -3)
    return as_bases(bases, name, batch.numel())
