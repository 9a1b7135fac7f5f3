"""Measuring reduced models against a reference solution, and choosing their order."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gps_torch.rom import pencils
from gps_torch.rom.estimator.enrichment import PROBES
from gps_torch.rom.implicit_euler import Stepping
from gps_torch.rom.projection import LOADS, sandwich

GROWTH = 1e-6
"""A pole is unstable if its mode grows by this fraction in the simulation. Less may be rounding."""

NEAR_ENOUGH = 1.5
"""Where no order can meet a tolerance, the search stops within this factor of what the basis allows."""

ORDER_STEP = 0.03
"""The search raises the order by this fraction at a time, and by at least one."""


class Results(NamedTuple):
    """The tensors of a :class:`Solution`, for points along one axis with an axis of steps, and a mask."""

    outputs: Tensor
    order: Tensor
    error: Tensor
    output_error: Tensor
    coordinates: Tensor
    unstable: Tensor

    def reported(self, error: Tensor) -> Tensor:
        """One of the errors, infinite for a model that is unstable, however well it does for these steps."""
        return error.masked_fill(self.unstable, math.inf)

    @classmethod
    def joined(cls, parts: list["Results"]) -> "Results":
        """The results of several batches of points, concatenated."""
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class Reference:
    """The reference solutions at m points, against which models of any order are measured.

    Args:
        matrices: E, A, B, C, and E x0 if there is one, on U. Their rows are U's, the probes' and P's.
        stepping: The equations.
        rank: r, the number of U's columns that are Q's.
        tests: The rows on which reduced models are tested: Q's, or P's.
    """

    def __init__(self, matrices: dict[str, Tensor], stepping: Stepping, rank: int, tests: slice) -> None:
        self.whole, self.stepping, self.rank, size = matrices, stepping, rank, matrices["A"].shape[-1]
        self.probed = _equations(matrices, slice(size, size + PROBES))
        self.states = stepping.states(*_equations(matrices, slice(size)))
        self.own_error = self._residual_error(self.states)
        # Copies, since a graph that stored views would keep every point's reference model alive.
        self.matrices = {"C": matrices["C"][..., :rank].clone()}
        for name in matrices.keys() - {"C"}:
            self.matrices[name] = matrices[name][:, tests, : None if name in LOADS else rank].clone()

    def _residual_error(self, states: Tensor) -> Tensor:
        """The relative error (m,) of states in U, estimated from their sketched residual.

        The relative error is about the ratio of the residual to the load. That overstates it where the
        matrices are far stiffer than at the centre. There the part of the states outside Q, which resembles
        an error, gives a better ratio of error to residual.
        """
        beyond = torch.nn.functional.pad(states[:, self.rank :], (0, 0, self.rank, 0))
        left, load, loaded = (self.stepping.residual(*self.probed, z) for z in (states, 0 * states, beyond))
        plain = _relative(left, load)
        if beyond.any():
            scaled = _relative(left, loaded - load) * _relative(beyond, states)
            plain = torch.where((scaled < plain) & (plain < 1), scaled, plain)
        return plain.nan_to_num(math.inf, math.inf)

    def consider(self, matrices: dict[str, Tensor], size: int) -> None:
        """Adopt the solutions of other equations, in U's leading columns, where their residual is less."""
        E, A, B, start = _equations(matrices, slice(size))
        states = self.stepping.states(E[..., :size], A[..., :size], B, start)
        states = torch.nn.functional.pad(states, (0, 0, 0, self.states.shape[1] - size))
        own_error = self._residual_error(states)
        self.states = torch.where((own_error < self.own_error)[:, None, None], states, self.states)
        self.own_error = torch.minimum(own_error, self.own_error)

    def measure(self, right: Tensor, left: Tensor, rows: Tensor | slice = slice(None)) -> Results:
        """The solutions and errors for the coordinates (m, r, k) and (m, s, k), at some of the points."""
        right, left = right[rows], left[rows]
        model = {name: sandwich(name, part[rows], left, right) for name, part in self.matrices.items()}
        reduced = self.stepping.states(*_equations(model, slice(None)))
        coordinates, outputs, own_error = right @ reduced, model["C"] @ reduced, self.own_error[rows]
        states = self.states[rows]
        wanted = self.whole["C"][rows] @ states
        padded = torch.nn.functional.pad(coordinates, (0, 0, 0, states.shape[1] - right.shape[1]))
        error = _hypot(_relative(padded - states, states), own_error)
        # Outputs are often far more accurate than states, so the reference's error gets a lower weight.
        weight = own_error / error.clamp_min(torch.finfo(error.dtype).tiny)
        output_error = _hypot(_relative(outputs - wanted, wanted), own_error * weight)
        unstable = ~error.isfinite()
        error, output_error = (part.masked_fill(unstable, math.inf) for part in (error, output_error))
        if not self.stepping.steady:
            rate = GROWTH / self.stepping.duration
            unstable = unstable | pencils.grows(model["E"].detach(), model["A"].detach(), rate)
        order = torch.full_like(unstable, right.shape[-1], dtype=torch.long)
        return Results(outputs, order, error, output_error, coordinates, unstable)

    def results(self, right: Tensor, left: Tensor, search: tuple[float, int] | None) -> Results:
        """The results with all the columns, or with the fewest that meet a tolerance or come nearest."""
        if search is None:
            return self.measure(right, left)
        orders = self._orders(right.detach(), left.detach(), *search).tolist()
        return Results.joined(
            [self.measure(right[..., :k], left[..., :k], slice(i, i + 1)) for i, k in enumerate(orders)]
        )

    @torch.no_grad()
    def _orders(self, right: Tensor, left: Tensor, tolerance: float, lowest: int) -> Tensor:
        # No model beats the projection onto its basis, which rules out most orders without a solve.
        (rank, highest), own_error = right.shape[-2:], self.own_error
        states = self.states / _norm(self.states)[:, None, None].clamp_min(torch.finfo(right.dtype).tiny)
        along = right.mT @ states[:, :rank]
        beyond = _norm(states[:, rank:]) ** 2 + _norm(states[:, :rank] - right @ along) ** 2 + own_error**2
        bounds = torch.cat([along.square().sum(-1), beyond[:, None]], -1).flip(-1).cumsum(-1).flip(-1).sqrt()
        goal = torch.where(bounds[:, -1] <= tolerance, tolerance, NEAR_ENOUGH * bounds[:, -1])
        best, orders = torch.full_like(goal, math.inf), torch.full_like(goal, lowest, dtype=torch.long)
        order = lowest
        while order <= highest and (best > goal).any():
            rows = ((best > goal) & (bounds[:, order] <= goal)).nonzero()[:, 0]
            if len(rows):
                found = self.measure(right[..., :order], left[..., :order], rows)
                error = found.reported(found.error)
                better = error <= best[rows]
                best[rows[better]], orders[rows[better]] = error[better], order
            order += max(1, min(int(ORDER_STEP * order), highest - order))
        return orders


def _equations(matrices: dict[str, Tensor], rows: slice) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Some rows of E, A, B and E x0."""
    E, A, B = (matrices[name][:, rows] for name in "EAB")
    return E, A, B, matrices["E x0"][:, rows] if "E x0" in matrices else None


def _norm(states: Tensor) -> Tensor:
    return torch.linalg.vector_norm(states, dim=(-2, -1))


def _relative(part: Tensor, whole: Tensor) -> Tensor:
    """The ratio of their norms, shape (m,). It is zero where both are zero."""
    size = _norm(part)
    return size / torch.where(size == 0, 1.0, _norm(whole))


def _hypot(first: Tensor, second: Tensor) -> Tensor:
    """``torch.hypot``, whose gradient would be NaN at zero."""
    return torch.linalg.vector_norm(torch.stack([first, second]), dim=0)
