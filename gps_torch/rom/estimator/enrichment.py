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
import scipy.sparse.linalg
import torch
from torch import Tensor

from gps_torch.linalg.dense import fixed_normals
from gps_torch.rom.affine import AffineMatrix, Sparse
from gps_torch.rom.reduced_models import weighted
from gps_torch.rom.system import ParametricSystem, sparse_solvers

RESPONSE = 24
"""The number of Krylov vectors for the response to the loads in time, at the central point."""

MOMENTS = 128
"""The number of Krylov vectors for the dependence of that response on the parameters."""

ADJOINT = 24
"""The number of Krylov vectors of the adjoint system, which make the reference's outputs more accurate."""

PROBES = 16
"""The number of random projections of a residual. They typically give its norm to within 20%."""

SAMPLES = 8
"""A matrix that is not affine has no terms, so its values at this many points replace them.

A load adds only one vector a point, so it is sampled at the square of this number."""

NEW_FRACTION = 1e-10
"""A unit vector adds a direction if this fraction of it lies outside a basis. Less could be rounding."""


class Enrichment(NamedTuple):
    """What the error estimate needs of a system, beyond a model's basis.

    Attributes:
        vectors: Unit vectors (n, z) that the states are made of.
        probes: Y (n, PROBES), such that Y' r is a random sketch of P r, in the inner product.
        centre: The central point, shape (d,).
        shift: The rate s.
    """

    vectors: Tensor
    probes: Tensor
    centre: Tensor
    shift: float

    def tests(self, system: ParametricSystem, basis: Tensor) -> Tensor:
        """P' W for a basis W (n, R). Testing with it projects the equations after P has been applied."""
        E, A, _, _ = system.at(self.centre)
        _, backward = sparse_solvers(self.shift * E - A)
        return basis.new_tensor(backward(basis.detach().cpu().numpy()))


def enrichment(
    system: ParametricSystem, points: Tensor, shift: float, x0: Tensor | None, product: Sparse | None
) -> Enrichment:
    """Expand about the median of the points (l, d), at the cost of one sparse factorisation.

    Args:
        system: The full system.
        points: Where it is used.
        shift: The rate s about which to expand in time; zero for steady states.
        x0: An initial state (n, 1) besides the system's own.
        product: The inner product in which errors are measured, if not the plain one.
    """
    points = points.detach().cpu()
    centre = points.quantile(0.5, dim=0)
    E, A, _, C = system.at(centre)
    try:
        solve, backward = sparse_solvers(shift * E - A)
    except RuntimeError as error:
        raise ValueError(
            f"{shift:g} E - A is singular at {centre.tolist()}, amid the training points. Check the "
            "matrices; a system without a steady state needs dt and steps."
        ) from error

    def terms(name: str) -> Sequence[Sparse]:
        matrix = system.operators.get(name)
        if isinstance(matrix, AffineMatrix):
            return matrix.matrices
        count = SAMPLES if name in ("E", "A") else SAMPLES**2
        return [system.matrix(name, point) for point in _between(points, count)]

    loads = [*terms("B"), *(E @ state for state in terms("x0"))] if "x0" in system.operators else terms("B")
    columns = _few_columns(scipy.sparse.hstack(loads), MOMENTS)
    columns = columns if x0 is None else np.c_[E @ x0.detach().cpu().numpy(), columns]
    matrices = [*terms("A"), *(terms("E") if shift else ())]
    krylov = partial(_krylov, product=product)
    response = krylov(solve(columns), [E] if shift else [], solve, RESPONSE)
    leading = response[:, : max(1, MOMENTS // len(matrices))].numpy()
    moments = krylov(leading, matrices, solve, MOMENTS)
    adjoint = krylov(backward(_few_columns(C.T, ADJOINT)), [M.T for M in matrices], backward, ADJOINT)
    normals = fixed_normals(PROBES, A.shape[0], centre.device).numpy().T * (A.shape[0] / PROBES) ** 0.5
    probes = torch.from_numpy(backward(normals if product is None else _root(product) @ normals))
    return Enrichment(torch.cat([response, moments, adjoint], -1), probes, centre, shift)


def _between(points: Tensor, count: int) -> Tensor:
    """Points on the lines between random pairs of the given ones, where no snapshots were taken."""
    rng = np.random.default_rng(0)
    first, second = points[rng.integers(len(points), size=(2, count))]
    return first.lerp(second, points.new_tensor(rng.random((count, 1))))


def _root(product: Sparse) -> Sparse:
    """L with L L' = M. The shift of the diagonal lets a semi-definite M pass."""
    shifted = product + NEW_FRACTION * scipy.sparse.diags_array(product.diagonal())
    factors = scipy.sparse.linalg.splu(
        shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    return (factors.L @ scipy.sparse.diags_array(abs(factors.U.diagonal()) ** 0.5)).tocsr()[factors.perm_r]


def _few_columns(loads: Sparse, most: int) -> np.ndarray:
    """The loads as a dense matrix, or as random mixtures of them if they are too many."""
    if loads.shape[1] <= most:
        return loads.toarray()
    return loads @ np.random.default_rng(0).standard_normal((loads.shape[1], most))


def _krylov(
    start: np.ndarray, matrices: Sequence[Sparse], solve: Callable, count: int, product: Sparse | None
) -> Tensor:
    """An orthonormal basis of ``start``, and of ``count`` more vectors of its block Krylov space."""
    basis = block = complement(torch.from_numpy(start[:, :0]), torch.from_numpy(start), product)
    size = basis.shape[1] + count
    while matrices and block.shape[1] and basis.shape[1] < size:
        # Continue from only as many vectors of the block as the remaining count allows.
        leading = block[:, : -(-count // len(matrices))].numpy()
        images = torch.from_numpy(solve(np.hstack([matrix @ leading for matrix in matrices])))
        block = complement(basis, images, product)[:, : size - basis.shape[1]]
        basis = torch.cat([basis, block], -1)
    return basis


def complement(basis: Tensor, vectors: Tensor, product: Sparse | None) -> Tensor:
    """An orthonormal basis of what vectors (n, z) add to an orthonormal basis (n, r), largest first."""

    def outside(columns: Tensor) -> Tensor:
        return columns - basis @ (basis.mT @ weighted(product, columns))

    # The diagonal of the product removes the units of the unknowns, and leaves it well conditioned.
    units = 1.0 if product is None else basis.new_tensor(product.diagonal()[:, None] ** 0.5)
    sizes = torch.linalg.vector_norm(units * vectors, dim=0)
    rest = outside(outside(vectors / torch.where(sizes > 0, sizes, 1.0)))
    triangle = torch.linalg.qr(units * rest.detach(), "r").R
    _, values, mixtures = torch.linalg.svd(triangle, full_matrices=False)
    new = values > NEW_FRACTION
    # Dividing by small values magnifies rounding, so orthogonalise once more.
    rest = outside(rest @ (mixtures[new].mT / values[new]))
    root, failed = torch.linalg.cholesky_ex(rest.mT @ weighted(product, rest), upper=True)
    count = int(failed) - 1 if failed else len(root)  # A semi-norm gives some directions no length.
    return torch.linalg.solve_triangular(root[:count, :count], rest[:, :count], upper=True, left=False)
