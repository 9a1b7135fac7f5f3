"""Rescaling equations whose sizes differ grossly, before a Galerkin projection.

Multiplying an equation by a number leaves the full solution as it is, but not the reduced one. A penalty of
1e30 rounds all other equations away, and a field in other units can make the reduced models unstable.
"""

import copy
from functools import partial

import numpy as np
import scipy.sparse
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gps_torch.linalg.autograd import plain
from gps_torch.rom.affine import AffineMatrix, Sparse
from gps_torch.rom.derivatives import plainly
from gps_torch.rom.system import ParametricSystem

GROSS = 100.0
"""Equations whose sizes differ by less than this factor are projected as they were written."""

DOMINANT = 1e6
"""An equation sets a boundary value if its diagonal entry is this many times the sum of the others."""


def row_weights(system: ParametricSystem, points: Tensor, product: Sparse | None = None) -> np.ndarray | None:
    """A factor (n,) for each equation, from the matrices amid the points (l, d). None if all are 1."""

    def weights(points: Tensor) -> np.ndarray:
        centre = points.reshape(-1, points.shape[-1]).median(0).values
        E, A = (abs(system.matrix(name, centre)) for name in "EA")
        if not A.shape[0] or A.shape != E.shape or (product is not None and product.shape != A.shape):
            return np.ones(1)  # The projection reports it.
        first = _equilibrating(E, A, np.ones(A.shape[0]) if product is None else product.diagonal())
        return first * _boundary_weights(E, scipy.sparse.diags_array(first) @ A)

    found = plainly(weights, plain(points))
    return None if (found == 1).all() else found


def _equilibrating(E: Sparse, A: Sparse, norm: np.ndarray) -> np.ndarray:
    """Factors that turn the diagonal of E, or else of A, into ``norm``, that of the inner product.

    If they do not make A more symmetric, all unknowns that depend on each other get one factor. So a graded
    mesh or a contrast in a coefficient keeps its Galerkin projection, which is stable. The matrices come as
    their absolute values.
    """
    mass, stiffness = E.diagonal(), A.diagonal()
    if (both := (mass > 0) & (stiffness > 0)).any():
        stiffness = stiffness / np.median(stiffness[both] / mass[both])  # In the units of E.
    sizes, roots = np.where(mass > 0, mass, stiffness), np.sqrt(mass + stiffness)
    if not sizes.all():
        return np.ones_like(norm)
    weights, pairs = norm / sizes, A.multiply(A.T > 0).tocoo()
    i, j = pairs.row, pairs.col
    entries, ratios = pairs.data / roots[i] / roots[j], np.sqrt(weights[i] / weights[j])
    changed = ~np.isclose(ratios, 1)

    def asymmetry(values: np.ndarray) -> float:
        matrix = scipy.sparse.csr_array((values * changed, (i, j)), A.shape)
        return float(np.linalg.norm((matrix - matrix.T).data))

    if asymmetry(entries * ratios) > asymmetry(entries) / 2:
        _, fields = connected_components(A > 0, connection="strong")
        counts = np.bincount(fields)
        medians = ndimage.median(weights, fields, np.arange(len(counts)))
        weights = np.where(counts > 1, medians, medians[counts.argmax()])[fields]
    return weights / np.median(weights) if weights.max() > GROSS * weights.min() else np.ones_like(norm)


def _boundary_weights(E: Sparse, A: Sparse) -> np.ndarray:
    """Factors that give penalised rows and unit rows the size of the other entries in their column."""
    diagonal = A.diagonal()
    others = A - scipy.sparse.diags_array(diagonal)
    fixed, weights = diagonal > DOMINANT * others.sum(1), np.ones_like(diagonal)
    if 0 < 2 * fixed.sum() < len(fixed):
        column = (~fixed @ others)[fixed]
        factors = np.where(column > 0, column, np.median(diagonal[~fixed])) / diagonal[fixed]
        # Among differential equations, an algebraic one that is at all too weak can cause instability.
        weak = factors > np.where((E.diagonal()[fixed] == 0) & E.diagonal().any(), 1, GROSS)
        weights[fixed] = np.where(weak | ((factors > 0) & (factors < 1 / GROSS)), factors, 1)
    return weights


def rescaled(system: ParametricSystem, weights: np.ndarray | None) -> ParametricSystem:
    """The system with each equation multiplied by its weight, which has the same solutions."""
    if weights is None:
        return system
    result, rows = copy.copy(system), scipy.sparse.diags_array(weights, format="csr")
    result.operators = dict(system.operators)
    for name in "EAB":
        matrix = system.operators.get(name)
        if isinstance(matrix, AffineMatrix):
            terms = tuple(rows @ term for term in matrix.matrices)
            result.operators[name] = AffineMatrix(name, matrix.coefficients, terms)
        else:
            result.operators[name] = partial(_rescaled_matrix, system, name, rows)
    return result


def _rescaled_matrix(system: ParametricSystem, name: str, rows: Sparse, point: Tensor) -> Sparse:
    return rows @ system.matrix(name, point)
