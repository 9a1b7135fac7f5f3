"""A batch of small dense models, and what one does with them."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gps_torch.inputs import Array, as_tensor, check_dense_size, check_finite
from gps_torch.rom.system import Input, as_state, input_signal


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
    """

    E: Tensor
    A: Tensor
    B: Tensor
    C: Tensor
    coordinates: Tensor = field(repr=False)
    global_basis: Tensor | None = field(default=None, repr=False)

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
        E, A, B, C, V = (part[batch] for part in (self.E, self.A, self.B, self.C, self.coordinates))
        return ReducedModels(E, A, B, C, V, self.global_basis)

    def simulate(self, dt: float, steps: int, u: Input = 1.0, x0: Array | None = None) -> Response:
        """Step in time by implicit Euler, as :meth:`ParametricSystem.snapshots` does.

        A model whose E - dt A is singular gives values that are not finite, and spoils no other.

        Args:
            dt: The time step.
            steps: The number of steps.
            u: The input: a constant, one value a step, or a function of time.
            x0: The full initial state (n,), which is projected orthogonally onto V; zero by default.
        """
        signal = input_signal(u, dt, steps, self.B.shape[-1]).to(self.A)
        solved = torch.linalg.solve_ex(self.E - dt * self.A, torch.cat([self.E, dt * self.B], -1)).result
        advance, forcing = solved[..., : self.k], solved[..., self.k :] @ signal.mT
        state = torch.zeros_like(forcing[..., :1]) if x0 is None else self._nearest_state(x0)
        history = []
        for push in forcing.split(1, dim=-1):
            state = advance @ state + push
            history.append(state)
        states = torch.cat(history, dim=-1)
        return Response(states, self.C @ states)

    def _nearest_state(self, x0: Array) -> Tensor:
        state, basis = as_state(x0, self.n).to(self.A).unsqueeze(-1), self.coordinates
        if self.global_basis is not None:
            state = self.global_basis.mT @ state
        return torch.linalg.solve_ex(basis.mT @ basis, basis.mT @ state).result

    def transfer_function(self, s: Array | complex) -> Tensor:
        """H(s) = C (s E - A)^-1 B, shape ``(..., *s.shape, outputs, inputs)``. At frequency w, s = iw."""
        values = s if isinstance(s, Tensor) else torch.from_numpy(np.array(s, dtype=np.complex128))
        check_finite(values, "s")
        values = values.to(self.A.device, torch.promote_types(self.A.dtype, torch.complex64))
        E, A, B, C = (part.to(values.dtype).unsqueeze(-3) for part in (self.E, self.A, self.B, self.C))
        pencil = values.reshape(-1, 1, 1) * E - A
        gains = C @ torch.linalg.solve_ex(pencil, B.expand(*pencil.shape[:-1], -1)).result
        return gains.reshape(*self.batch_shape, *values.shape, *gains.shape[-2:])

    def poles(self) -> Tensor:
        """The eigenvalues of E^-1 A, shape (..., k). They are NaN where E is singular."""
        matrix = torch.linalg.solve_ex(self.E, self.A).result
        sound = matrix.isfinite().all(-1).all(-1, keepdim=True)
        return torch.where(sound, torch.linalg.eigvals(torch.where(sound[..., None], matrix, 0.0)), math.nan)

    def is_stable(self) -> Tensor:
        """Whether all poles lie in the open left half-plane, shape (...)."""
        with torch.no_grad():
            return (self.poles().real < 0).all(-1)

    def reconstruct(self, states: Array) -> Tensor:
        """The full states V z, shape (..., n, steps), of reduced states (..., k, steps)."""
        inside = self._in_global_basis(states)
        if self.global_basis is None:
            return inside
        shape = (*inside.shape[:-2], self.n, inside.shape[-1])
        check_dense_size(
            shape, "The full states", "Reconstruct a few at a time: models[i].reconstruct(z[i])."
        )
        return self.global_basis @ inside

    def state_error(self, states: Array, snapshots: Array) -> Tensor:
        """The relative L2 error ``|x - V z| / |x|`` over space and time, shape (...).

        Args:
            states: Reduced states z, shape (..., k, steps).
            snapshots: The full model's states x, shape (..., n, steps), or a list of (n, steps) matrices.
        """
        full, truth = self.reconstruct(states), as_tensor(snapshots, "snapshots").to(self.A)
        if truth.shape != full.shape[-max(truth.dim(), 2) :]:
            raise ValueError(
                f"snapshots must have shape {tuple(full.shape)}, one (n, steps) matrix a model; "
                f"got {tuple(truth.shape)}."
            )
        return torch.linalg.matrix_norm(truth - full) / torch.linalg.matrix_norm(truth)

    def _in_global_basis(self, states: Array) -> Tensor:
        if isinstance(states, Response):
            raise ValueError("states is the whole response; pass simulate(...).states.")
        # An unstable model's states may overflow; they are passed on, not refused.
        z = (states if isinstance(states, Tensor) else as_tensor(states, "states")).to(self.A)
        if z.shape[:-1] != (*self.batch_shape, self.k):
            wanted = ", ".join(map(str, (*self.batch_shape, self.k, "steps")))
            raise ValueError(
                f"states must have shape ({wanted}), as simulate(...).states has; got {tuple(z.shape)}."
            )
        return self.coordinates @ z
