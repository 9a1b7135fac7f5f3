"""The full, sparse parametric system and its snapshots."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from gps_torch.inputs import Array, as_points, as_tensor, check_count, column_names, reordered
from gps_torch.rom.affine import AffineMatrix, Matrix, Sparse, Terms, as_sparse, is_function

MatrixFunction: TypeAlias = Callable[[Tensor], Matrix]
Input: TypeAlias = Array | Callable[[float], Array]
"""A constant, one value a step (steps,) or (steps, inputs), or a function of the time, a float."""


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
        E: Shape (n, n); the identity by default.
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

    def __init__(
        self,
        A: Matrix | Terms | MatrixFunction,
        B: Matrix | Terms | MatrixFunction,
        C: Matrix | Terms | MatrixFunction,
        E: Matrix | Terms | MatrixFunction | None = None,
        *,
        d: int | None = None,
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        self.parameter_names = None if parameter_names is None else tuple(parameter_names)
        self.d = None if d is None else check_count(d, "d")
        if self.parameter_names is not None:
            if len(set(self.parameter_names)) != (self.d or len(self.parameter_names)):
                raise ValueError(f"parameter_names must name each parameter once; got {parameter_names!r}.")
            self.d = len(self.parameter_names)
        self.operators: dict[str, AffineMatrix | MatrixFunction] = {
            name: value if is_function(value) else AffineMatrix.parse(value, name, name == "C")
            for name, value in zip("EABC", (E, A, B, C), strict=True)
            if value is not None
        }
        missing = [name for name in "ABC" if name not in self.operators]
        if missing:
            raise ValueError(f"{missing[0]} is None, but must be a matrix; only E may be left out.")
        affine = {name: m for name, m in self.operators.items() if isinstance(m, AffineMatrix)}
        self.n = _common_size({name: m.matrices[0] for name, m in affine.items()}) if affine else None
        if E is None and self.n is not None:
            self.operators["E"] = AffineMatrix.parse(scipy.sparse.eye_array(self.n), "E")

    @property
    def is_affine(self) -> bool:
        """Whether all four matrices are affine, so that reduced models cost nothing in n."""
        return all(isinstance(matrix, AffineMatrix) for matrix in self.operators.values())

    def matrix(self, name: str, point: Tensor) -> Sparse:
        """The matrix ``"E"``, ``"A"``, ``"B"`` or ``"C"`` at a point (d,) that is known to be sound."""
        if name not in self.operators:
            return scipy.sparse.eye_array(self.matrix("A", point).shape[0], format="csr")
        return as_sparse(self.operators[name](point.detach().cpu()), name, name == "C")

    def at(self, point: Array) -> SystemMatrices:
        """The four sparse matrices at one parameter point, shape (d,) or a number."""
        vector = as_tensor(point, "point")
        if vector.numel() != (self.d or max(vector.shape, default=1)):
            raise ValueError(
                f"point must be one parameter point, of shape ({self.d or 'd'},); "
                f"got shape {tuple(vector.shape)}."
            )
        labels = tuple(point.keys()) if hasattr(point, "keys") else None
        vector = reordered(vector.reshape(1, -1), labels, self.parameter_names)[0]
        matrices = {name: self.matrix(name, vector) for name in "EABC"}
        _common_size(matrices)
        return SystemMatrices(**matrices)

    def snapshots(
        self, point: Array, dt: float, steps: int, u: Input = 1.0, x0: Array | None = None
    ) -> Tensor:
        """The states at times dt, 2 dt, ..., by implicit Euler, shape (n, steps), on the CPU.

        Each step solves (E - dt A) x_j = E x_(j-1) + dt B u(t_j), with one sparse factorisation.

        Args:
            point: One parameter point.
            dt: The time step.
            steps: The number of steps.
            u: The input: a constant, one value a step, or a function of time.
            x0: The initial state (n,); zero by default.
        """
        E, A, B, _ = self.at(point)
        n = A.shape[0]
        signal = input_signal(u, dt, steps, B.shape[1]).detach().cpu().numpy()
        state = np.zeros(n) if x0 is None else as_state(x0, n).detach().cpu().numpy()
        try:
            factors = sparse_lu(E - dt * A)
        except RuntimeError as error:
            raise ValueError(f"E - dt A is singular at {point!r}; check the matrices and dt.") from error
        states = np.empty((steps, n))
        for j in range(steps):
            states[j] = state = factors.solve(E @ state + dt * (B @ signal[j]))
        return torch.from_numpy(states).mT

    def outputs(self, point: Array, states: Array) -> Tensor:
        """The outputs y = C x of states (n, steps) at one point, shape (outputs, steps)."""
        C, states = self.at(point).C, as_tensor(states, "states")
        if states.dim() != 2 or len(states) != C.shape[1]:
            raise ValueError(f"states must have shape ({C.shape[1]}, steps); got {tuple(states.shape)}.")
        return torch.from_numpy(C @ states.detach().cpu().numpy()).to(states.device)

    def points(self, x: Array, d: int | None = None) -> Tensor:
        """Checked parameter points (m, d), where ``d`` is what a subspace model expects, if any."""
        if None not in (d, self.d) and d != self.d:
            raise ValueError(f"The system has {self.d} parameter(s), but the subspace model has {d}.")
        return reordered(as_points(x, "x", d or self.d), column_names(x), self.parameter_names)


def sparse_lu(matrix: Sparse) -> scipy.sparse.linalg.SuperLU:
    """The LU factors of a discretised operator, ordered and pivoted for a near-symmetric pattern."""
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, options={"SymmetricMode": True}
    )


def _common_size(matrices: dict[str, Sparse]) -> int:
    first = "A" if "A" in matrices else next(iter(matrices))
    n = matrices[first].shape[first == "C"]
    for name, matrix in matrices.items():
        wanted = {"B": (n, "inputs"), "C": ("outputs", n)}.get(name, (n, n))
        if any(size == n and size != got for size, got in zip(wanted, matrix.shape, strict=True)):
            raise ValueError(
                f"{name} must have shape ({wanted[0]}, {wanted[1]}), since {first} has {n} unknowns; "
                f"got {matrix.shape}. Transpose it, or assemble all matrices on one mesh."
            )
    return int(n)


def as_state(x0: Array, n: int) -> Tensor:
    """A checked full state (n,)."""
    state = as_tensor(x0, "x0")
    if state.shape not in ((n,), (n, 1)):
        raise ValueError(f"x0 must have shape ({n},), one entry an unknown; got {tuple(state.shape)}.")
    return state.reshape(n)


def input_signal(u: Input, dt: float, steps: int, inputs: int) -> Tensor:
    """The input at times dt, 2 dt, ..., shape (steps, inputs)."""
    check_count(steps, "steps")
    if not isinstance(dt, numbers.Real | Tensor) or not 0 < dt < math.inf:
        raise ValueError(f"dt must be a positive, finite time step; got {dt!r}.")
    if callable(u):
        signal = torch.stack([as_tensor(u(dt * (j + 1)), "u(t)").reshape(-1) for j in range(steps)])
    else:
        signal = as_tensor(u, "u")
    if signal.shape == (steps,) and inputs == 1:
        signal = signal.unsqueeze(-1)
    if signal.shape not in ((), (inputs,), (steps, inputs)):
        raise ValueError(
            f"u must be a number, or have shape ({inputs},) or ({steps}, {inputs}), one row a step and "
            f"one column an input; got shape {tuple(signal.shape)}."
        )
    return signal.expand(steps, inputs)
