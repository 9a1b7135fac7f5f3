"""Implicit Euler steps, of which a steady state is the special case without E."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from gps_torch.inputs import MOST_DRAWS, Array, as_tensor, check_count, check_memory
from gps_torch.linalg.autograd import varied
from gps_torch.rom.derivatives import refuse_vmap, solve

Input: TypeAlias = Array | Callable[[float], Array]
"""A constant, one value a step (steps,) or (steps, inputs), or a function of the time, a float."""

Clock: TypeAlias = tuple[float, int]
"""A time step and a number of steps."""


class Stepping(NamedTuple):
    """The equations (E - dt A) x_j = E x_(j-1) + dt B u_j, or 0 = A x + B u for a steady state.

    Attributes:
        dt: The time step, a tensor if it carries a derivative; 1 for a steady state.
        signal: The input at times dt, 2 dt, ..., shape (steps, inputs); one row for a steady state.
        steady: Whether E is left out.
    """

    dt: float | Tensor
    signal: Tensor
    steady: bool

    @classmethod
    def parse(
        cls, dt: float | None, steps: int | None, u: Input, inputs: int, clock: Clock | None = None
    ) -> Self:
        """Check a call's arguments. Without dt and steps it follows the ``clock``, or else is steady."""
        if dt is None and steps is None:
            if clock is not None:
                return cls.parse(*clock, u, inputs)
            if callable(u):
                raise ValueError("u is a function of time, so give dt and steps too.")
            return cls(1.0, _signal(as_tensor(u, "u"), 1, inputs), True)
        count, step = check_count(steps, "steps", 1, MOST_DRAWS), _time_step(dt)
        check_memory((count, inputs), "The input", "Take fewer steps.")
        if callable(u):
            u = [as_tensor(u(step * (j + 1)), "u(t)").reshape(-1) for j in range(count)]  # type: ignore[arg-type]
        return cls(step, _signal(as_tensor(u, "u"), count, inputs), False)

    @property
    def steps(self) -> int:
        """The number of states."""
        return len(self.signal)

    @property
    def rate(self) -> float:
        """A rate between the simulation's slowest and fastest, rounded so that it can key a cache."""
        return 0.0 if self.steady else 4.0 ** round(-math.log(self.duration / math.sqrt(self.steps), 4))

    @property
    def duration(self) -> float:
        """The time of the last state."""
        return self.steps * (self.dt.item() if isinstance(self.dt, Tensor) else self.dt)

    def states(self, E: Tensor, A: Tensor, B: Tensor, start: Tensor | None = None) -> Tensor:
        """The states (..., k, steps) of dense models. Where a step is singular they are not finite.

        ``start`` is E x_0, shape (..., k, 1), which is all that the first step needs of x_0.
        """
        shape = (*A.shape[:-1], self.steps)
        check_memory(shape, "The reduced states", "Take fewer steps or points.", A.device, copies=3)
        signal, k = self.signal.to(A), A.shape[-1]
        if self.steady:
            return solve(-A, B @ signal.mT)
        sides = [E, self.dt * B, torch.zeros_like(E[..., :1]) if start is None else start]
        # The states are rows here, since PyTorch multiplies a batch of rows several times faster.
        solved = solve(E - self.dt * A, torch.cat(sides, -1)).mT
        advance, carried, history = solved[..., :k, :], solved[..., -1:, :], []
        for push in (signal @ solved[..., k:-1, :]).split(1, dim=-2):
            history.append(carried + push)
            carried = history[-1] @ advance
        return torch.cat(history, dim=-2).mT.contiguous()

    def residual(self, E: Tensor, A: Tensor, B: Tensor, start: Tensor | None, states: Tensor) -> Tensor:
        """What states (..., k, steps) leave of each step's equations, whose rows may be any in number."""
        rates = self.dt * (A @ states + B @ self.signal.to(A).mT)
        if self.steady:
            return rates
        stored = E @ states
        return rates - stored.diff(prepend=torch.zeros_like(stored[..., :1]) if start is None else start)

    def as_state(self, x0: Array, n: int) -> Tensor:
        """A checked initial state, as a column (n, 1)."""
        if self.steady:
            raise ValueError("A steady state does not depend on x0. Leave x0 out, or give dt and steps.")
        state = as_tensor(x0, "x0")
        if state.shape not in ((n,), (n, 1)):
            raise ValueError(f"x0 must have shape ({n},), one entry an unknown; got {tuple(state.shape)}.")
        return state.reshape(n, 1)


def _time_step(dt: object) -> float | Tensor:
    message = f"dt must be a positive, finite time step; got {dt!r}."
    if dt is None or isinstance(dt, str):
        raise ValueError(message)
    step = as_tensor(dt, "dt")  # type: ignore[arg-type]
    refuse_vmap(step, "A time step")
    if step.numel() != 1 or not step > 0:
        raise ValueError(message)
    return step.reshape(()) if varied(step) else step.item()


def _signal(signal: Tensor, steps: int, inputs: int) -> Tensor:
    if signal.shape == (steps,) and inputs == 1:
        signal = signal.unsqueeze(-1)
    if signal.shape not in ((), (inputs,), (steps, inputs)):
        raise ValueError(
            f"u must be a number, or have shape ({inputs},) or ({steps}, {inputs}), one row a step and "
            f"one column an input; got shape {tuple(signal.shape)}."
        )
    return signal.expand(steps, inputs)
