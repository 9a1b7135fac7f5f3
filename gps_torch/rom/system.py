"""The full, sparse parametric system and its snapshots."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from gps_torch.inputs import (
    Array,
    as_number,
    as_points,
    as_real,
    as_tensor,
    check_count,
    check_memory,
    column_names,
)
from gps_torch.rom.affine import AffineMatrix, Matrix, Sparse, Terms, as_matrix, is_function
from gps_torch.rom.derivatives import plainly, sparse_product, without_derivative
from gps_torch.rom.implicit_euler import Clock, Input, Stepping

MatrixFunction: TypeAlias = Callable[[Tensor], Matrix]


class SingularError(ValueError):
    """The full system has no unique solution."""


class SystemMatrices(NamedTuple):
    """The sparse matrices of E x' = A x + B u, y = C x at one parameter point."""

    E: Sparse
    A: Sparse
    B: Sparse
    C: Sparse


class ParametricSystem:
    """A linear system E(theta) x' = A(theta) x + B(theta) u, y = C(theta) x of n unknowns.

    Each of the four is given in one of three ways:

    * a constant matrix (SciPy sparse, NumPy or torch);
    * affinely, as a list of constant matrices and ``(coefficient, matrix)`` pairs, which are summed.
      A coefficient is a number, or a function of one point ``p`` of shape (d,);
    * as a function from one point to a matrix. Reduced models then cost time in n.

    Args:
        A: Shape (n, n).
        B: Shape (n, inputs), or (n,).
        C: Shape (outputs, n), or (n,).
        E: Shape (n, n); the identity by default. It may be singular.
        x0: The initial state (n,), in any of the three ways; zero by default.
        clock: The ``(dt, steps)`` of a simulation that names none. Without a clock, such a simulation
            gives the steady state, 0 = A x + B u.
        d: The number of parameters. If given, every point is checked against it.
        parameter_names: Their names, in the order that the system reads them. A frame or a model that
            has the same names in another order is then matched by name.

    Example:
        >>> laplace = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(50, 50))
        >>> decay = (lambda p: -p[0], scipy.sparse.eye_array(50))
        >>> system = ParametricSystem(A=[laplace, decay], B=np.ones(50), C=np.ones(50))
        >>> system.snapshots(0.3, dt=0.1, steps=20).shape
        torch.Size([50, 20])
    """

    clock: Clock | None = None

    def __init__(
        self,
        A: Matrix | Terms | MatrixFunction,
        B: Matrix | Terms | MatrixFunction,
        C: Matrix | Terms | MatrixFunction,
        E: Matrix | Terms | MatrixFunction | None = None,
        *,
        d: int | None = None,
        parameter_names: Sequence[str] | None = None,
        x0: Matrix | Terms | MatrixFunction | None = None,
        clock: Clock | None = None,
    ) -> None:
        if clock is not None:
            checked = Stepping.parse(*clock, 0.0, 1)
            self.clock = float(checked.dt), checked.steps
        self.parameter_names = None if parameter_names is None else tuple(parameter_names)
        self.d = None if d is None else check_count(d, "d")
        if self.parameter_names is not None:
            if len(set(self.parameter_names)) != (self.d or len(self.parameter_names)):
                raise ValueError(f"parameter_names must name each parameter once; got {parameter_names!r}.")
            self.d = len(self.parameter_names)
        self.operators: dict[str, AffineMatrix | MatrixFunction] = {
            name: value if is_function(value) else AffineMatrix.parse(value, name, name == "C")
            for name, value in zip((*"EABC", "x0"), (E, A, B, C, x0), strict=True)
            if value is not None
        }
        missing = [name for name in "ABC" if name not in self.operators]
        if missing:
            raise ValueError(f"{missing[0]} is None, but must be a matrix; only E may be left out.")
        affine = {name: m for name, m in self.operators.items() if isinstance(m, AffineMatrix)}
        self.n = _common_size({name: m.matrices[0] for name, m in affine.items()}) if affine else None
        if E is None and self.n is not None:
            self.operators["E"] = AffineMatrix.parse(scipy.sparse.eye_array(self.n), "E")

    @classmethod
    def steady(
        cls,
        A: Matrix | Terms | MatrixFunction,
        b: Matrix | Terms | MatrixFunction,
        C: Matrix | Terms | MatrixFunction | None = None,
        *,
        d: int | None = None,
        parameter_names: Sequence[str] | None = None,
    ) -> Self:
        """The steady problem A(theta) x = b(theta), y = C(theta) x, as the system 0 = -A x + b u.

        Example:
            >>> ParametricSystem.steady([(lambda p: p[0], np.eye(2))], [1.0, 3.0]).snapshots(2.0).tolist()
            [0.5, 1.5]
        """
        if is_function(A):
            minus, E, none = (partial(_scaled, A, *form) for form in ((-1.0, None), (0.0, None), (0.0, 0)))
            return cls(minus, b, none if C is None else C, E, d=d, parameter_names=parameter_names)
        given = AffineMatrix.parse(A, "A")
        terms = [(f, -matrix) for f, matrix in zip(given.coefficients, given.matrices, strict=True)]
        zero = scipy.sparse.csr_array(given.matrices[0].shape[:1] * 2)
        return cls(terms, b, zero[:0] if C is None else C, zero, d=d, parameter_names=parameter_names)

    def inputs(self, point: Tensor) -> int:
        """The number of inputs, which a B that is a function tells only at a valid point (d,)."""
        B = self.operators["B"]
        return (B.matrices[0] if isinstance(B, AffineMatrix) else self.matrix("B", point)).shape[1]

    @property
    def is_affine(self) -> bool:
        """Whether all the matrices are affine, so that reduced models cost nothing in n."""
        return all(isinstance(matrix, AffineMatrix) for matrix in self.operators.values())

    def matrix(self, name: str, point: Tensor) -> Sparse:
        """``"E"``, ``"A"``, ``"B"``, ``"C"`` or ``"x0"`` at a point (d,) that is known to be valid."""
        if name not in self.operators:
            return scipy.sparse.eye_array(self.matrix("A", point).shape[0], format="csr")
        return as_matrix(plainly(self.operators[name], point.cpu()), name, name == "C")

    def at(self, point: Array) -> SystemMatrices:
        """The four sparse matrices at one parameter point, shape (d,) or a number."""
        vector = without_derivative(self._point(point), "the point", "The full system")
        matrices = {name: self.matrix(name, vector) for name in "EABC"}
        _common_size(matrices)
        return SystemMatrices(**matrices)

    def snapshots(
        self,
        point: Array,
        dt: float | None = None,
        steps: int | None = None,
        u: Input = 1.0,
        x0: Array | None = None,
    ) -> Tensor:
        """The states (n, steps) at times dt, 2 dt, ..., or the steady state (n,). They have no gradient.

        Each step of implicit Euler solves (E - dt A) x_j = E x_(j-1) + dt B u(t_j), with one sparse
        factorisation, on the CPU.

        Args:
            point: One parameter point.
            dt: The time step. Leave it and ``steps`` out for the system's clock, or else the steady state.
            steps: The number of steps.
            u: The input: a constant, one value a step, or a function of time.
            x0: The initial state (n,); by default the system's own.
        """
        vector = without_derivative(self._point(point), "the point", "The full system")
        stepping = Stepping.parse(dt, steps, u, self.inputs(vector), self.clock)
        states = self.integrate(vector, stepping, x0)
        return states[:, 0] if stepping.steady else states

    def integrate(self, point: Tensor, stepping: Stepping, x0: Array | None) -> Tensor:
        """The states (n, steps) of :meth:`snapshots`, for a checked point and checked time steps."""

        def array(value: Tensor | float, name: str) -> np.ndarray:
            if not isinstance(value, Tensor):
                return np.asarray(value)
            return plainly(Tensor.numpy, without_derivative(value, name, "The full system").cpu())

        E, A, B, _ = self.at(point)
        n = A.shape[0]
        check_memory((n, stepping.steps), "The snapshots", "Take fewer steps, and go on from the last.")
        step, signal = array(stepping.dt, "dt").item(), array(stepping.signal, "u")
        if x0 is None and "x0" in self.operators and not stepping.steady:
            x0 = self.matrix("x0", point).toarray()
        state = np.zeros(n) if x0 is None else array(stepping.as_state(x0, n), "x0")[:, 0]
        try:
            solve, _ = sparse_solvers(-A if stepping.steady else E - step * A)
        except RuntimeError as error:
            matrix = "A" if stepping.steady else "E - dt A"
            raise SingularError(
                f"{matrix} is singular at {point.tolist()}; check the matrices and dt."
            ) from error
        states = np.empty((stepping.steps, n))
        for j in range(stepping.steps):
            states[j] = state = solve(E @ state + step * (B @ signal[j]))
        return torch.from_numpy(states.T)

    def outputs(self, point: Array, states: Array) -> Tensor:
        """The outputs y = C x (outputs, steps) of states (n, steps) at one point; (outputs,) of one (n,)."""
        vector, states, C = self._point(point), as_tensor(states, "states"), self.operators["C"]
        if isinstance(C, AffineMatrix):
            terms, weights = C.matrices, C.weights(vector[None])[0].to(states)
        else:
            terms, weights = (self.at(vector).C,), states.new_ones(1)
        n = terms[0].shape[1]
        if states.dim() not in (1, 2) or len(states) != n:
            raise ValueError(f"states must have shape ({n}, steps) or ({n},); got {tuple(states.shape)}.")
        parts = torch.stack([sparse_product(term, states.reshape(n, -1)) for term in terms], -1)
        return (parts @ weights).reshape(len(parts), *states.shape[1:])

    def points(self, x: Array, d: int | None = None) -> Tensor:
        """Checked parameter points (..., m, d), where ``d`` is what a subspace model expects, if any."""
        if None not in (d, self.d) and d != self.d:
            raise ValueError(f"The system has {self.d} parameter(s), but the subspace model has {d}.")
        return read_points(x, "x", d or self.d, self.parameter_names)

    def _point(self, point: Array) -> Tensor:
        points = read_points(
            point, "point", None if self.parameter_names is None else self.d, self.parameter_names
        )
        if points.numel() != (self.d or max(points.shape)):
            raise ValueError(
                f"point must be one parameter point, of shape ({self.d or 'd'},); "
                f"got shape {tuple(points.shape)}."
            )
        return points.reshape(-1)


def read_points(x: Array, name: str, d: int | None, names: Sequence[str] | None) -> Tensor:
    """Points (..., m, d) in the order of ``names``. A frame that has other names is read by position."""
    # With the count of x's own names, a dict is refused if there are none to match it to.
    d = d or len(column_names(x) or ()) or None
    return as_points(x, name, d, names, strict=not hasattr(x, "iloc"), batch=True)


def predictor_points(
    read: Callable[[Array], Tensor], x: Array, own: Sequence[str] | None, system: Sequence[str] | None
) -> Tensor:
    """Points (..., m, d) by a predictor's ``read``, and by the system's names if it has none of its own."""
    if own is None and system is not None:
        x = read_points(x, "x", None, system)
    if column_names(x) is None and (given := as_real(x, "x")).dim() > 2:
        return read(given.flatten(0, -2)).unflatten(0, given.shape[:-1])
    return read(x)


def as_positive(value: float, name: str) -> float:
    """One positive, finite number."""
    if not (number := as_number(value, name)) > 0:
        raise ValueError(f"{name} must be positive; got {value!r}.")
    return number


def _scaled(function: MatrixFunction, factor: float, rows: int | None, point: Tensor) -> Sparse:
    """A multiple of a matrix's first rows. It also gives zeros of a size that only the function knows."""
    return factor * as_matrix(function(point), "A")[:rows]


def sparse_lu(matrix: Sparse) -> scipy.sparse.linalg.SuperLU:
    """The LU factors of a discretised operator, ordered and pivoted for a near-symmetric pattern."""
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, options={"SymmetricMode": True}
    )


def sparse_solvers(matrix: Sparse) -> tuple[Callable, Callable]:
    """Functions that solve with a matrix and with its transpose, from one factorisation.

    The rows are first scaled to one size, by powers of two, since their sizes would mislead the pivoting.
    """
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    rows = scipy.sparse.diags_array(np.ldexp(1.0, -np.frexp(sizes)[1]), format="csr")
    factors = sparse_lu(rows @ matrix)
    return lambda sides: factors.solve(rows @ sides), lambda sides: rows @ factors.solve(sides, "T")


def _common_size(matrices: dict[str, Sparse]) -> int:
    first = "A" if "A" in matrices else next(iter(matrices))
    n = matrices[first].shape[first == "C"]
    for name, matrix in matrices.items():
        wanted = {"B": (n, "inputs"), "C": ("outputs", n), "x0": (n, 1)}.get(name, (n, n))
        if any(
            not isinstance(size, str) and size != got for size, got in zip(wanted, matrix.shape, strict=True)
        ):
            raise ValueError(
                f"{name} must have shape ({wanted[0]}, {wanted[1]}), since {first} has {n} unknowns; "
                f"got {matrix.shape}. Transpose it, or assemble all matrices on one mesh."
            )
    return int(n)
