"""H2 errors and H2-optimal bases, by pyMOR's Lyapunov solvers and IRKA. Both need the ``pymor`` extra."""

import math
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from gps_torch.inputs import Array, check_count, check_memory
from gps_torch.linalg.dense import orthonormal_factor
from gps_torch.rom import pencils
from gps_torch.rom.affine import Sparse
from gps_torch.rom.derivatives import without_derivative
from gps_torch.rom.pymor.models import as_system, quiet_pymor, to_pymor
from gps_torch.rom.pymor.operators import pymor
from gps_torch.rom.reduced_models import ReducedModels
from gps_torch.rom.system import ParametricSystem, SystemMatrices, as_positive, sparse_lu

if TYPE_CHECKING:
    from pymor.models.interface import Model
    from pymor.models.iosys import LTIModel

DIRECT_FRACTION = 1e-8
"""A part of H(s) that does not decay is rounding if it is below this fraction of H(s)'s terms."""

SHIFT_RATIO = 100.0
"""Each search for unstable poles of a large system covers rates that differ by about this factor."""

RESTARTS = 10
"""An unstable pole stands out, so Arnoldi's method finds it within this many restarts."""

UNSTABLE = (
    "The full system is unstable, or too lightly damped for its H2 norm to be computed. "
    "Compare transfer functions or time responses instead."
)
DIRECT = (
    "The full system has a singular E, and no H2 norm can be found for it: its algebraic equations may pass "
    "the input straight to the output. Eliminate them, or compare transfer functions or time responses."
)


def h2_error(system: "ParametricSystem | Model", x: Array, models: ReducedModels) -> Tensor:
    """The relative H2 errors ``|H - H_r| / |H|``, shape (..., m). They have no gradient.

    It solves one Lyapunov equation of size n for each point, and one more for each stable model. Those
    give the squared error, so errors below about 3e-8 are lost in rounding. The error is infinite for a
    model that is unstable, or whose singular E lets the input through to the output.

    Args:
        system: The full system, which must be stable.
        x: The points (m, d) at which the models were made.
        models: Reduced models, with batch shape (..., m).
    """
    system = as_system(system)
    points = without_derivative(system.points(x), "x", "h2_error")
    if not isinstance(models, ReducedModels):
        raise ValueError(f"models must come from ParametricROM or project; got {type(models).__name__}.")
    if system.n not in (None, models.n):
        raise ValueError(f"The system has {system.n} unknowns, but the models reduce one of {models.n}.")
    batch, shape = points.shape[:-1], models.batch_shape or (1,)
    if shape[-len(batch) :] != batch:
        raise ValueError(
            f"x has {math.prod(batch)} point(s), but the models have batch shape "
            f"{tuple(models.batch_shape)}; give the points at which they were made."
        )
    parts = [getattr(models, name).detach().cpu() for name in "EABC"]
    E, A, B, C = (part.reshape(-1, math.prod(batch), *part.shape[-2:]) for part in parts)
    stable = models.is_stable().reshape(A.shape[:2])
    errors = models.A.new_full(A.shape[:2], math.inf)
    with quiet_pymor():
        for i, point in enumerate(points.flatten(0, -2)):
            full = _full_model(system.at(point), True).model
            for j in stable[:, i].nonzero()[:, 0].tolist():
                if (reduced := _decaying_part(E[j, i], A[j, i], B[j, i], C[j, i])) is not None:
                    gap, size = (full - reduced.model).h2_norm(), full.h2_norm()
                    errors[j, i] = gap / size if size else math.inf if gap else 0.0
    return errors.reshape(models.batch_shape)


class _Part(NamedTuple):
    """A model with the same transfer function, and the bases that removed a singular E, if any did."""

    model: "LTIModel"
    bases: tuple[Tensor, Tensor] | None = None


def _decaying_part(E: Tensor, A: Tensor, B: Tensor, C: Tensor) -> _Part | None:
    """A stable dense model without its algebraic equations; ``None`` if H(s) does not tend to zero."""
    whole, bases = ReducedModels(E, A, B, C, A), None
    if not pencils.is_singular(E):
        return _Part(to_pymor(whole))
    if (bases := pencils.finite_part(E, A)) is None or not bases[0].shape[1]:
        return None
    V, W = bases = orthonormal_factor(bases[0]), orthonormal_factor(bases[1])
    part = ReducedModels(W.mT @ E @ V, W.mT @ A @ V, W.mT @ B, C @ V, V)
    # The two differ by a polynomial in s, which shows most at the fastest pole.
    s = part.poles().abs().max()
    gap = torch.linalg.matrix_norm(whole.transfer_function(s) - part.transfer_function(s))
    size = torch.linalg.matrix_norm(C) * torch.linalg.matrix_norm(torch.linalg.solve(s * E - A, B))
    return _Part(to_pymor(part), bases) if gap <= DIRECT_FRACTION * size else None


def _full_model(matrices: SystemMatrices, needs_norm: bool) -> _Part:
    """The pyMOR model, if it has an H2 norm. pyMOR itself returns a number for an unstable one too."""
    if not matrices.C.shape[0] or not matrices.E.count_nonzero():
        raise ValueError("The system is steady, with E = 0, or has no outputs, so it has no H2 norm.")
    if matrices.A.shape[0] < pymor("solvers.matrix_equations.utils").mat_eqn_sparse_min_size():
        E, A, B, C = (torch.from_numpy(matrix.toarray()) for matrix in matrices)
        if not ReducedModels(E, A, B, C, A).is_stable():
            raise ValueError(UNSTABLE)
        part = _decaying_part(E, A, B, C) if pencils.is_singular(E) else _Part(to_pymor(matrices))
        if part is None:
            raise ValueError(DIRECT)
        part.model.enable_caching("memory")
        return part
    if _has_unstable_pole(matrices.E, matrices.A):
        raise ValueError(UNSTABLE)
    full: LTIModel = to_pymor(matrices)
    full.enable_caching("memory")
    singular = _is_singular(matrices.E)
    if singular and not _decays(*matrices):
        raise ValueError(DIRECT)
    if needs_norm and not _gramian_converges(full):
        raise ValueError(DIRECT if singular else UNSTABLE)
    return _Part(full)


def _gramian_converges(full: "LTIModel") -> bool:
    """The low-rank iteration converges only if every pole that the input reaches is finite and stable."""
    limit = pymor("solvers.matrix_equations.adi").ADILyapunovSolver().adi_maxiter
    side, width = ("c_lr", full.dim_input) if full.dim_input <= full.dim_output else ("o_lr", full.dim_output)
    try:
        with np.errstate(all="ignore"):
            return len(full.gramian(side)) < limit * width and math.isfinite(full.h2_norm())
    except (ValueError, RuntimeError, pymor("core.exceptions").InversionError):
        return False


def _is_singular(matrix: Sparse) -> bool:
    try:
        pivots = abs(sparse_lu(matrix).U.diagonal())
    except RuntimeError:
        return True
    return bool(pivots.min() <= pencils.RANK_TOLERANCE * pivots.max())


def _decays(E: Sparse, A: Sparse, B: Sparse, C: Sparse) -> bool:
    """Whether H(s) still falls far beyond the finite poles, as it does unless the input passes through."""
    far = abs(A).max() / abs(E).max() / DIRECT_FRACTION
    near, beyond = (np.linalg.norm(C @ sparse_lu(s * E - A).solve(B.toarray())) for s in (far, 10 * far))
    return bool(beyond <= near / 2)


def _has_unstable_pole(E: Sparse, A: Sparse) -> bool:
    """Search a large pencil for poles in the right half-plane, which the input may barely reach.

    The Cayley transform (A - sE)^-1 (A + sE) maps just those outside the unit circle, and furthest if they
    are of about the size of s. So s runs from the slowest pole to the fastest.
    """
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    try:
        inverse = sparse_lu(A).solve
        slow = inverse(E @ inverse(E @ start))
        shift = np.linalg.norm(slow) / np.linalg.norm(inverse(E @ slow))
        while shift < SHIFT_RATIO * abs(A).max() / abs(E).max():
            solve, mirrored = sparse_lu(A - shift * E).solve, A + shift * E
            cayley = scipy.sparse.linalg.LinearOperator(A.shape, lambda v, f=solve, M=mirrored: f(M @ v))
            try:
                values = scipy.sparse.linalg.eigs(cayley, 1, v0=start, maxiter=RESTARTS, tol=1e-12)[0]
            except scipy.sparse.linalg.ArpackNoConvergence:
                values = np.zeros(1)
            # Infinite poles lie on the circle, and rounding moves double ones off it by 1e-8 or more.
            if abs(values[0]) > 1 + 1e-4:
                return True
            shift *= SHIFT_RATIO
    except RuntimeError:  # A pole at zero, or at the shift itself.
        return True
    return False


class IRKAResult(NamedTuple):
    """The bases V and W, each (m, n, k), and whether IRKA converged at each point, shape (m,)."""

    bases: Tensor
    left_bases: Tensor
    converged: Tensor


def irka(
    system: "ParametricSystem | Model",
    x: Array,
    k: int,
    *,
    start: ReducedModels | None = None,
    tol: float = 1e-4,
    maxit: int = 100,
) -> IRKAResult:
    """Locally H2-optimal bases at each point, by pyMOR's IRKA. They have no gradient.

    Each point starts from the last one's result, to follow one local optimum, so give neighbouring
    points in a row. There is a warning if some do not converge.

    Args:
        system: The full system, which must be stable.
        x: Parameter points, shape (m, d).
        k: The order of the reduced models.
        start: One reduced model of order k, for the first point to start from.
        tol: IRKA stops when its interpolation points change by less than this, relatively.
        maxit: The most iterations at one point.
    """
    system = as_system(system)
    points = without_derivative(system.points(x), "x", "irka")
    k, maxit, tol = check_count(k, "k"), check_count(maxit, "maxit"), as_positive(tol, "tol")
    if start is not None and (start.batch_shape or start.k != k or pencils.is_singular(start.E)):
        raise ValueError(f"start must be one reduced model of order {k} whose E is invertible.")
    previous = None if start is None else to_pymor(ReducedModels(start.E, start.A, start.B, start.C, start.A))
    batch, found, converged = points.shape[:-1], [], []
    for point in points.flatten(0, -2):
        with quiet_pymor():
            full, outer = _full_model(system.at(point), False)
            check_count(k, "k", 1, full.order - 1)
            check_memory((*batch, full.order, k), "The bases", "Take fewer points, or lower k.")
            reductor = pymor("reductors.h2").IRKAReductor(full)
            previous = reductor.reduce(k if previous is None else previous, tol=tol, maxit=maxit)
        if len(reductor.V) < k or len(reductor.W) < k:
            raise ValueError(f"At {point.tolist()} IRKA finds fewer than {k} independent vectors; lower k.")
        pair = torch.stack([torch.from_numpy(basis.to_numpy()) for basis in (reductor.V, reductor.W)])
        found.append(pair if outer is None else torch.stack(outer) @ pair)
        converged.append(bool(reductor.conv_crit[-1] < tol))
    if not all(converged):
        failed = [i for i, done in enumerate(converged) if not done]
        warnings.warn(f"IRKA did not converge at the points {failed}; raise maxit, or lower k.", stacklevel=2)
    right, left = torch.stack(found, 1).to(points.device).unflatten(1, batch)
    return IRKAResult(right, left, torch.tensor(converged, device=points.device).reshape(batch))
