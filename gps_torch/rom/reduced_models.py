"""A batch of small dense models, and what one does with them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gps_torch.inputs import Array, as_real, as_tensor, check_finite, check_memory
from gps_torch.rom import pencils
from gps_torch.rom.affine import Sparse
from gps_torch.rom.derivatives import solve, sparse_product
from gps_torch.rom.implicit_euler import Clock, Input, Stepping


class Response(NamedTuple):
    """The reduced states (..., k, steps) and the outputs (..., outputs, steps) at times dt, 2 dt, ..."""

    states: Tensor
    outputs: Tensor


@dataclass(frozen=True, eq=False)
class ReducedModels:
    """Models E z' = A z + B u, y = C z of order k, whose full state is x = V z.

    All tensors share their leading axes, the batch, and indexing selects from it. The basis is kept in
    two factors, V = ``global_basis @ coordinates``, so that nothing here grows with n times the batch.

    Attributes:
        E: Shape (..., k, k).
        A: Shape (..., k, k).
        B: Shape (..., k, inputs).
        C: Shape (..., outputs, k).
        coordinates: Shape (..., r, k).
        global_basis: Orthonormal columns (n, r); ``None`` if ``coordinates`` is V itself.
        initial: The reduced state (..., k, 1) nearest to the system's own x0; ``None`` for zero.
        clock: The system's ``(dt, steps)``, if it has any.
        product: The inner product (n, n) in which the basis is orthonormal; ``None`` for the plain one.
    """

    E: Tensor
    A: Tensor
    B: Tensor
    C: Tensor
    coordinates: Tensor = field(repr=False)
    global_basis: Tensor | None = field(default=None, repr=False)
    initial: Tensor | None = field(default=None, repr=False)
    clock: Clock | None = field(default=None, repr=False)
    product: Sparse | None = field(default=None, repr=False)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes."""
        return self.A.shape[:-2]

    @property
    def k(self) -> int:
        """The order of the models."""
        return self.A.shape[-1]

    @property
    def n(self) -> int:
        """The size of the full state."""
        return (self.coordinates if self.global_basis is None else self.global_basis).shape[-2]

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("A single reduced model has no length.")
        return self.batch_shape[0]

    def __getitem__(self, index: int | slice | Tensor | tuple[int | slice | Tensor, ...]) -> "ReducedModels":
        batch = (*(index if isinstance(index, tuple) else (index,)), ..., slice(None), slice(None))
        return self._map(lambda part: part[batch])

    def reshape(self, *batch_shape: int) -> "ReducedModels":
        """The same models with other leading axes."""
        return self._map(lambda part: part.reshape(*batch_shape, *part.shape[-2:]))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "ReducedModels":
        parts = {name: getattr(self, name) for name in (*"EABC", "coordinates", "initial")}
        return replace(self, **{name: change(part) for name, part in parts.items() if part is not None})  # type: ignore[arg-type]

    def simulate(
        self, dt: float | None = None, steps: int | None = None, u: Input = 1.0, x0: Array | None = None
    ) -> Response:
        """Step in time by implicit Euler, as :meth:`ParametricSystem.snapshots` does.

        A model whose E - dt A is singular gives values that are not finite, and spoils no other.

        Args:
            dt: The time step. Leave it and ``steps`` out for the system's clock, or else the steady
                state, which comes as one step.
            steps: The number of steps.
            u: The input: a constant, one value a step, or a function of time.
            x0: The full initial state (n,), which is projected orthogonally onto V; by default the
                system's own.
        """
        stepping = Stepping.parse(dt, steps, u, self.B.shape[-1], self.clock)
        check_memory((*self.C.shape[:-1], stepping.steps), "The outputs", "Take fewer steps or points.")
        initial = self.initial if x0 is None else self._nearest_state(stepping.as_state(x0, self.n))
        states = stepping.states(self.E, self.A, self.B, None if initial is None else self.E @ initial)
        return Response(states, self.C @ states)

    def _nearest_state(self, x0: Tensor) -> Tensor:
        state, basis = weighted(self.product, x0.to(self.A)), self.coordinates
        if self.global_basis is not None:
            state = self.global_basis.mT @ state
        return solve(basis.mT @ basis, basis.mT @ state)

    def transfer_function(self, s: Array | complex) -> Tensor:
        """H(s) = C (s E - A)^-1 B, shape ``(..., *s.shape, outputs, inputs)``. At frequency w, s = iw."""
        shape = getattr(s, "shape", None) or _as_complex(s).shape
        sides = [max(self.k, size) for size in (self.C.shape[-2], self.B.shape[-1])]
        check_memory(
            (*self.batch_shape, *shape, *sides, 2), "The complex pencils", "Give fewer s a call.", copies=3
        )
        values = _as_complex(s).to(self.A.device, torch.promote_types(self.A.dtype, torch.complex64))
        check_finite(values, "s")
        E, A, B, C = (part.to(values.dtype).unsqueeze(-3) for part in (self.E, self.A, self.B, self.C))
        pencil = values.reshape(-1, 1, 1) * E - A
        gains = C @ solve(pencil, B.expand(*pencil.shape[:-1], -1))
        return gains.reshape(*self.batch_shape, *values.shape, *gains.shape[-2:])

    def poles(self) -> Tensor:
        """The s at which s E - A is singular, shape (..., k). A singular E makes some of them infinite.

        They are NaN for a model that is not finite, or whose equations have no unique solution.
        """
        return pencils.poles(self.E, self.A)

    def is_stable(self) -> Tensor:
        """Whether there are finite poles, and all lie in the open left half-plane, shape (...)."""
        poles = pencils.poles(self.E.detach(), self.A.detach())
        return ((poles.real < 0) | poles.isinf()).all(-1) & poles.isfinite().any(-1)

    def reconstruct(self, states: Array) -> Tensor:
        """The full states V z, shape (..., n, steps), of reduced states (..., k, steps)."""
        inside = self._in_global_basis(states)
        if self.global_basis is None:
            return inside
        shape = (*inside.shape[:-2], self.n, inside.shape[-1])
        check_memory(shape, "The full states", "Reconstruct a few at a time: models[i].reconstruct(z[i]).")
        return self.global_basis @ inside

    def state_error(self, states: Array, snapshots: Array) -> Tensor:
        """The relative L2 error ``|x - V z| / |x|`` over space and time, in the ``product``, shape (...).

        Args:
            states: Reduced states z, shape (..., k, steps).
            snapshots: The full model's states x, shape (..., n, steps), or a list of (n, steps) matrices.
        """
        full, truth = self.reconstruct(states), as_tensor(snapshots, "snapshots").to(self.A)
        if full.shape[-1] == 1 and truth.shape[-1:] == (self.n,):
            truth = truth.unsqueeze(-1)  # Steady states.
        if truth.shape != full.shape[-max(truth.dim(), 2) :]:
            raise ValueError(
                f"snapshots must have shape {tuple(full.shape)}, one (n, steps) matrix a model; "
                f"got {tuple(truth.shape)}."
            )
        return relative(truth - full, truth, self.product)

    def _in_global_basis(self, states: Array) -> Tensor:
        if isinstance(states, Response):
            raise ValueError("states is the whole response; pass simulate(...).states.")
        # An unstable model's states may overflow; they are passed on, not refused.
        z = (as_real if isinstance(states, Tensor) else as_tensor)(states, "states").to(self.A)
        if z.shape[:-1] != (*self.batch_shape, self.k):
            wanted = ", ".join(map(str, (*self.batch_shape, self.k, "steps")))
            raise ValueError(
                f"states must have shape ({wanted}), as simulate(...).states has; got {tuple(z.shape)}."
            )
        shape = (*self.coordinates.shape[:-1], z.shape[-1])
        check_memory(shape, "The states", "Reconstruct a few at a time: models[i].reconstruct(z[i]).")
        return self.coordinates @ z


def weighted(product: Sparse | None, states: Tensor) -> Tensor:
    """M x for states (..., n, k) and an inner product M, where ``None`` is the plain one."""
    return states if product is None else sparse_product(product, states)


def relative(part: Tensor, whole: Tensor, product: Sparse | None = None) -> Tensor:
    """The ratio of the norms of matrices (..., n, steps), shape (...). It is zero where both are zero."""
    size, total = (
        torch.linalg.matrix_norm(x)
        if product is None
        else (x * weighted(product, x)).sum((-2, -1)).abs().sqrt()
        for x in (part, whole)
    )
    return size / torch.where(size == 0, 1.0, total)


def _as_complex(s: Array | complex) -> Tensor:
    if isinstance(s, Tensor):
        return s.to_dense()
    if isinstance(s, list | tuple) and any(isinstance(item, Tensor) for item in s):
        return torch.stack([_as_complex(item).to(torch.complex128) for item in s])
    return torch.from_numpy(np.ma.array(s, dtype=np.complex128, copy=True).filled(math.nan))
