"""To and from pyMOR, whose IRKA and H2 norms are used here. All of it needs the ``pymor`` extra.

A parameter point lists pyMOR's parameters in alphabetical order, as ``Mu.to_numpy`` does. A frame, or a
model that was trained on one, is matched by name if it has pyMOR's names.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from gps_torch.inputs import Array, check_count, require
from gps_torch.linalg.autograd import first_order_only
from gps_torch.rom.affine import Coefficient, Sparse, Terms
from gps_torch.rom.reduced import ReducedModels
from gps_torch.rom.system import MatrixFunction, ParametricSystem, SystemMatrices

if TYPE_CHECKING:
    from pymor.models.iosys import LTIModel
    from pymor.operators.interface import Operator
    from pymor.parameters.base import Parameters
    from pymor.parameters.functionals import ParameterFunctional


def _pymor(module: str) -> ModuleType:
    return require(f"pymor.{module}", "pymor")


@contextmanager
def quiet_pymor() -> Iterator[None]:
    """Hold back pyMOR's line for every iteration; its warnings still show."""
    with _pymor("core.logger").log_levels({"pymor": "WARNING"}):
        yield


def from_pymor(model: "LTIModel") -> ParametricSystem:
    """The system of a continuous-time pyMOR ``LTIModel``, parametric or not.

    Linear combinations stay affine; any other parametric operator is assembled at each point. Gradients
    in the parameters come from the functionals' ``d_mu``. Initial data are left out: pass them as ``x0``.
    """
    if not isinstance(model, _pymor("models.iosys").LTIModel):
        raise ValueError(
            f"Expected a ParametricSystem or a pyMOR LTIModel; got {type(model).__name__}. "
            "For pyMOR's other linear models, call their to_lti()."
        )
    if model.sampling_time != 0:
        raise ValueError("The LTIModel is in discrete time; only continuous-time models can be reduced here.")
    if model.D.parametric or _to_sparse(model.D).count_nonzero():
        raise ValueError(
            "The LTIModel has a feedthrough D, which reduction leaves as it is. Pass model.with_(D=None), "
            "and add D u to the outputs."
        )
    A, B, C, E = (_convert(getattr(model, name), model.parameters) for name in "ABCE")
    names = [
        name if size == 1 else f"{name}[{i}]" for name, size in model.parameters.items() for i in range(size)
    ]
    return ParametricSystem(A, B, C, E, parameter_names=names or None)


def as_system(system: "ParametricSystem | LTIModel") -> ParametricSystem:
    """The system itself, or that of a pyMOR model."""
    if isinstance(system, ParametricSystem):
        return system
    if not any(base.__module__.startswith("pymor.") for base in type(system).__mro__):
        raise ValueError(
            f"system must be a ParametricSystem or a pyMOR LTIModel; got {type(system).__name__}."
        )
    return from_pymor(system)


def to_pymor(model: ReducedModels | SystemMatrices) -> "LTIModel | list[LTIModel]":
    """A pyMOR ``LTIModel`` of ``system.at(point)`` or of one reduced model; for a batch, a list of them."""
    if isinstance(model, SystemMatrices):
        E, A, B, C = model.E.tocsc(), model.A.tocsc(), model.B.toarray(), model.C.toarray()
    elif not isinstance(model, ReducedModels):
        raise ValueError(f"model must be reduced models, or system.at(point); got {type(model).__name__}.")
    elif model.batch_shape:
        return [to_pymor(model[i]) for i in range(len(model))]
    else:
        E, A, B, C = (getattr(model, name).detach().cpu().numpy().copy() for name in "EABC")
    return _pymor("models.iosys").LTIModel.from_matrices(A, B, C, E=E)


def _to_sparse(operator: "Operator") -> Sparse:
    return scipy.sparse.csr_array(_pymor("algorithms.to_matrix").to_matrix(operator, format="csr"))


def _convert(operator: "Operator", parameters: "Parameters") -> Terms | MatrixFunction:
    expanded = _pymor("algorithms.simplify").expand(operator)
    if isinstance(expanded, _pymor("operators.constructions").LincombOperator):
        pairs = list(zip(expanded.coefficients, expanded.operators, strict=True))
    else:
        pairs = [(1.0, expanded)]
    if any(term.parametric for _, term in pairs):
        return _Assembled(operator, parameters)
    terms: list[tuple[Coefficient, Sparse]] = [
        (_Functional(factor, parameters) if callable(factor) else factor, _to_sparse(term))
        for factor, term in pairs
    ]
    return terms


@dataclass(frozen=True)
class _Assembled:
    operator: "Operator"
    parameters: "Parameters"

    def __call__(self, point: Tensor) -> Sparse:
        return _to_sparse(self.operator.assemble(self.parameters.parse(point.numpy().copy())))


@dataclass(frozen=True)
class _Functional:
    functional: "ParameterFunctional"
    parameters: "Parameters"

    def __call__(self, point: Tensor) -> Tensor:
        return _Evaluate.apply(point, self)


class _Evaluate(torch.autograd.Function):
    """A pyMOR functional at one point, with pyMOR's own derivatives as its gradient."""

    @staticmethod
    def forward(ctx: BackwardCFunction, point: Tensor, f: _Functional) -> Tensor:
        mu = f.parameters.parse(point.detach().cpu().numpy().copy()) if f.parameters else None
        ctx.arguments = f, mu  # type: ignore[attr-defined]
        return point.new_tensor(np.asarray(f.functional.evaluate(mu)).item())

    @staticmethod
    @first_order_only
    def backward(ctx: BackwardCFunction, grad: Tensor) -> tuple[Tensor, None]:
        f, mu = ctx.arguments  # type: ignore[attr-defined]
        try:
            slopes = [
                np.asarray(f.functional.d_mu(name, index).evaluate(mu)).item()
                for name, size in f.parameters.items()
                for index in range(size)
            ]
        except (ValueError, NotImplementedError) as error:
            raise ValueError(
                f"pyMOR has no derivative of {f.functional}. Give it derivative_expressions, "
                "or detach the parameter points."
            ) from error
        return grad * grad.new_tensor(slopes), None


def h2_error(system: "ParametricSystem | LTIModel", x: Array, models: ReducedModels) -> Tensor:
    """The relative H2 errors ``|H - H_r| / |H|``, shape (..., m); infinite for an unstable model.

    It solves one Lyapunov equation of size n for each point, and one more for each stable model.

    Args:
        system: The full system, which must be stable.
        x: The points (m, d) at which the models were made.
        models: Reduced models, with batch shape (..., m).
    """
    system = as_system(system)
    points = system.points(x)
    if not isinstance(models, ReducedModels):
        raise ValueError(f"models must come from ParametricROM or project; got {type(models).__name__}.")
    if system.n not in (None, models.n):
        raise ValueError(f"The system has {system.n} unknowns, but the models reduce one of {models.n}.")
    if (models.batch_shape or (1,))[-1] != len(points):
        raise ValueError(
            f"x has {len(points)} point(s), but the models have batch shape {tuple(models.batch_shape)}; "
            "give the points at which they were made."
        )
    stable = models.is_stable()
    errors = models.A.new_full(models.batch_shape, math.inf)
    with quiet_pymor():
        for i, point in enumerate(points):
            full = _stable_model(system.at(point))
            for index in map(tuple, stable.nonzero().tolist()):
                if index[-1:] in ((), (i,)):
                    errors[index] = float((full - to_pymor(models[index])).h2_norm() / full.h2_norm())
    return errors


def _stable_model(matrices: SystemMatrices) -> "LTIModel":
    """The pyMOR model, if it has an H2 norm. pyMOR itself returns a number for an unstable one too."""
    full: LTIModel = to_pymor(matrices)
    full.enable_caching("memory")
    if full.order < _pymor("solvers.matrix_equations.utils").mat_eqn_sparse_min_size():
        stable = np.linalg.eigvals(np.linalg.solve(matrices.E.toarray(), matrices.A.toarray())).real.max() < 0
    else:
        # The low-rank iteration converges only if every pole that the input reaches is stable.
        limit = _pymor("solvers.matrix_equations.adi").ADILyapunovSolver().adi_maxiter
        side, width = (
            ("c_lr", full.dim_input) if full.dim_input <= full.dim_output else ("o_lr", full.dim_output)
        )
        try:
            with np.errstate(all="ignore"):
                stable = len(full.gramian(side)) < limit * width and math.isfinite(full.h2_norm())
        except (ValueError, np.linalg.LinAlgError, _pymor("core.exceptions").InversionError):
            stable = False
    if not stable:
        raise ValueError(
            "The full system is unstable, or too lightly damped for its H2 norm to be computed. "
            "Compare transfer functions or time responses instead."
        )
    return full


class IRKAResult(NamedTuple):
    """The bases V and W, each (m, n, k), and whether IRKA converged at each point, shape (m,)."""

    bases: Tensor
    left_bases: Tensor
    converged: Tensor


def irka(
    system: "ParametricSystem | LTIModel",
    x: Array,
    k: int,
    *,
    start: ReducedModels | None = None,
    tol: float = 1e-4,
    maxit: int = 100,
) -> IRKAResult:
    """Locally H2-optimal bases at each point, by pyMOR's IRKA.

    Each point starts from the last one's result, to follow one local optimum, so give neighbouring
    points in a row. There is a warning if some do not converge.

    Args:
        system: The full system.
        x: Parameter points, shape (m, d).
        k: The order of the reduced models.
        start: One reduced model of order k, for the first point to start from.
        tol: IRKA stops when its interpolation points change by less than this, relatively.
        maxit: The most iterations at one point.
    """
    system = as_system(system)
    points = system.points(x)
    check_count(maxit, "maxit")
    if not tol > 0:
        raise ValueError(f"tol must be positive; got {tol!r}.")
    if start is not None and (start.batch_shape or start.k != k):
        raise ValueError(f"start must be one reduced model of order {k}, such as models[-1].")
    previous = None if start is None else to_pymor(start)
    right, left, converged = [], [], []
    for point in points:
        full: LTIModel = to_pymor(system.at(point))
        order = check_count(k, "k", 1, full.order - 1)
        reductor = _pymor("reductors.h2").IRKAReductor(full)
        with quiet_pymor():
            previous = reductor.reduce(order if previous is None else previous, tol=tol, maxit=maxit)
        if len(reductor.V) < k or len(reductor.W) < k:
            raise ValueError(f"At {point.tolist()} IRKA finds fewer than {k} independent vectors; lower k.")
        right.append(torch.from_numpy(reductor.V.to_numpy()))
        left.append(torch.from_numpy(reductor.W.to_numpy()))
        converged.append(bool(reductor.conv_crit[-1] < tol))
    if not all(converged):
        failed = [i for i, done in enumerate(converged) if not done]
        warnings.warn(f"IRKA did not converge at the points {failed}; raise maxit, or lower k.", stacklevel=2)
    device = points.device
    return IRKAResult(
        torch.stack(right).to(device), torch.stack(left).to(device), torch.tensor(converged, device=device)
    )
