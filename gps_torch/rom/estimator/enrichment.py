"""Basis vectors for a system's states, computed from its matrices and independent of any snapshots.

With P = (sE - A)^-1 at one central point, a state at any other point, under any input, is a series in
P B, P E x0 and the matrices P E_j and P A_j. Its first terms span the space of Daniel et al. (2004),
"A multiparameter moment-matching model-reduction approach".
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gps_torch.linalg.dense import fixed_normals
from gps_torch.rom.affine import AffineMatrix, Sparse
from gps_torch.rom.reduced_models import weighted
from gps_torch.rom.system import ParametricSystem, sparse_lu

RESPONSE = 24
"""The number of Krylov vectors for the response to the loads in time, at the central point."""

MOMENTS = 128
"""The least number of Krylov vectors for the dependence of that response on the parameters."""

MOMENTS_PER_TERM = 14
"""The number of such vectors for each affine term, up to four times ``MOMENTS`` in all."""

ADJOINT = 24
"""The number of Krylov vectors of the adjoint system, which make the reference's outputs more accurate."""

PROBES = 16
"""The number of random projections of a residual. They typically give its norm to within 20%."""

SAMPLES = 8
"""A matrix that is not affine has no terms, so its values at this many training points replace them."""

NEW_FRACTION = 1e-10
"""A unit vector adds a direction if this fraction of it lies outside a basis. Less could be rounding."""


class Enrichment(NamedTuple):
    """What the error estimate needs of a system, beyond a model's basis.

    Attributes:
        vectors: Unit vectors (n, z) that the states are made of.
        probes: Y (n, PROBES), such that Y' r is a random sketch of P r, the error that a residual r causes.
        centre: The central point, shape (d,).
        shift: The rate s.
    """

    vectors: Tensor
    probes: Tensor
    centre: Tensor
    shift: float

    def tests(self, system: ParametricSystem, basis: Tensor) -> Tensor:
        """P' U for a basis U (n, R). Testing with it projects the equations after P has been applied."""
        E, A, _, _ = system.at(self.centre)
        return basis.new_tensor(sparse_lu(self.shift * E - A).solve(basis.detach().cpu().numpy(), "T"))


def enrichment(system: ParametricSystem, points: Tensor, shift: float, x0: Tensor | None) -> Enrichment:
    """Expand about the median of the points (l, d), at the cost of one sparse factorisation.

    Args:
        system: The full system.
        points: Where it is used.
        shift: The rate s about which to expand in time; zero for steady states.
        x0: An initial state (n, 1) besides the system's own.
    """
    points = points.detach().cpu()
    centre = points.quantile(0.5, dim=0)
    E, A, _, C = system.at(centre)
    try:
        factors = sparse_lu(shift * E - A)
    except RuntimeError as error:
        raise ValueError(
            f"{shift:g} E - A is singular at {centre.tolist()}, amid the training points. Check the "
            "matrices; a system without a steady state needs dt and steps."
        ) from error

    def terms(name: str) -> Sequence[Sparse]:
        matrix = system.operators.get(name)
        if isinstance(matrix, AffineMatrix):
            return matrix.matrices
        return [system.matrix(name, point) for point in points[:: -(-len(points) // SAMPLES)]]

    loads = [*terms("B"), *(E @ state for state in terms("x0"))] if "x0" in system.operators else terms("B")
    columns = _few_columns(scipy.sparse.hstack(loads), MOMENTS)
    columns = columns if x0 is None else np.c_[E @ x0.detach().cpu().numpy(), columns]
    matrices = [*terms("A"), *(terms("E") if shift else ())]
    response = _krylov(factors.solve(columns), [E] if shift else [], factors.solve, RESPONSE)
    count = min(max(MOMENTS, MOMENTS_PER_TERM * len(matrices)), 4 * MOMENTS)
    leading = response[:, : max(1, count // len(matrices))].numpy()
    moments = _krylov(leading, matrices, factors.solve, count)
    backward = partial(factors.solve, trans="T")
    adjoint = _krylov(backward(_few_columns(C.T, ADJOINT)), [M.T for M in matrices], backward, ADJOINT)
    probes = torch.from_numpy(backward(fixed_normals(PROBES, A.shape[0], centre.device).numpy().T))
    return Enrichment(torch.cat([response, moments, adjoint], -1), probes, centre, shift)


def _few_columns(loads: Sparse, most: int) -> np.ndarray:
    """The loads as a dense matrix, or as random mixtures of them if they are too many."""
    if loads.shape[1] <= most:
        return loads.toarray()
    return loads @ np.random.default_rng(0).standard_normal((loads.shape[1], most))


def _krylov(start: np.ndarray, matrices: Sequence[Sparse], solve: Callable, count: int) -> Tensor:
    """An orthonormal basis of ``start``, and of ``count`` more vectors of its block Krylov space."""
    basis = block = complement(_unit(start[:, :0]), _unit(start))
    size = basis.shape[1] + count
    while matrices and block.shape[1] and basis.shape[1] < size:
        # Continue from only as many vectors of the block as the remaining count allows.
        leading = block[:, : -(-count // len(matrices))].numpy()
        images = _unit(solve(np.hstack([matrix @ leading for matrix in matrices])))
        block = complement(basis, images)[:, : size - basis.shape[1]]
        basis = torch.cat([basis, block], -1)
    return basis


def _unit(vectors: np.ndarray) -> Tensor:
    sizes = np.linalg.norm(vectors, axis=0)
    return torch.from_numpy(vectors[:, sizes > 0] / sizes[sizes > 0])


def complement(basis: Tensor, vectors: Tensor, product: Sparse | None = None) -> Tensor:
    """An orthonormal basis of what unit vectors (n, z) add to an orthonormal basis (n, r), largest first."""

    def outside(columns: Tensor) -> Tensor:
        return columns - basis @ (basis.mT @ weighted(product, columns))

    rest = outside(outside(vectors))
    _, values, mixtures = torch.linalg.svd(torch.linalg.qr(rest.detach(), "r").R, full_matrices=False)
    new = values > NEW_FRACTION
    # Dividing by small values magnifies rounding, so orthogonalise once more.
    rest = outside(rest @ (mixtures[new].mT / values[new]))
    root = torch.linalg.cholesky(rest.mT @ weighted(product, rest)).mT
    return torch.linalg.solve_triangular(root, rest, upper=True, left=False)
