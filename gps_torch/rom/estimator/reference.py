"""Measuring reduced models against a reference solution, and choosing their order."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gps_torch.rom import pencils
from gps_torch.rom.estimator.enrichment import NEW_FRACTION, PROBES
from gps_torch.rom.implicit_euler import Stepping
from gps_torch.rom.projection import LOADS, sandwich
from gps_torch.rom.reduced_models import relative

SUSPECT = 0.1
"""An estimate is unreliable if the reference's own error may exceed this fraction of it."""

GROWTH = 1e-6
"""A pole is unstable if its mode grows by this fraction in the simulation. Less may be rounding."""

NEAR_ENOUGH = 1.5
"""Where no order can meet a tolerance, the search stops within this factor of what the basis allows."""

ORDER_STEP = 0.03
"""The search raises the order by this fraction at a time, and by at least one."""


class Results(NamedTuple):
    """The tensors of a :class:`Solution`, for points along one axis with an axis of steps, and masks."""

    outputs: Tensor
    order: Tensor
    error: Tensor
    output_error: Tensor
    coordinates: Tensor
    unstable: Tensor
    unreliable: Tensor
    exact: Tensor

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
        self.C, self.stepping, size = matrices["C"], stepping, matrices["A"].shape[-1]
        self.galerkin = tests == slice(rank)
        self.probed = _equations(matrices, slice(size, size + PROBES))
        self.states = stepping.states(*_equations(matrices, slice(size)))
        self.own_error = self._residual_error(self.states)
        self.outputs = self.C @ self.states
        self.exact = torch.zeros_like(self.own_error, dtype=torch.bool)
        # Copies, since a graph that stored views would keep every point's reference model alive.
        self.matrices = {"C": matrices["C"][..., :rank].clone()}
        for name in matrices.keys() - {"C"}:
            self.matrices[name] = matrices[name][:, tests, : None if name in LOADS else rank].clone()

    def _residual_error(self, states: Tensor) -> Tensor:
        """The relative error (m,) of states in U, estimated from their sketched residual.

        The sketch is the error that the residual would cause at the central point and rate. Elsewhere the
        load's sketch can be the better scale, so it is divided by that or by the states, whichever is less.
        """
        left, load = (self.stepping.residual(*self.probed, z) for z in (states, 0 * states))
        # States that are far too small have an error of about 1, however large the ratio.
        of_states = relative(left, self.stepping.dt * states).clamp_max(1)
        return torch.maximum(relative(left, load), of_states).nan_to_num(math.inf, math.inf)

    def consider(self, matrices: dict[str, Tensor]) -> None:
        """Adopt the solutions of other equations in U, where their residual is less."""
        states = self.stepping.states(*_equations(matrices, slice(None)))
        own_error = self._residual_error(states)
        self.states = torch.where((own_error < self.own_error)[:, None, None], states, self.states)
        self.outputs, self.own_error = self.C @ self.states, torch.minimum(own_error, self.own_error)

    def replace(self, i: int, states: Tensor, outputs: Tensor) -> None:
        """Adopt the full model's solution at point i. The derivatives remain those of the reference.

        The states are its coordinates in U, above a last row for the norm of the rest.
        """
        here = torch.arange(len(self.exact), device=states.device) == i

        def replaced(old: Tensor, new: Tensor) -> Tensor:
            old = torch.nn.functional.pad(old, (0, 0, 0, len(new) - old.shape[1]))
            return torch.where(here[:, None, None], new + (old - old.detach()).nan_to_num(), old)

        self.states, self.outputs = replaced(self.states, states), replaced(self.outputs, outputs)
        self.own_error, self.exact = self.own_error.masked_fill(here, 0.0), self.exact | here

    def measure(self, right: Tensor, left: Tensor, rows: Tensor | slice = slice(None)) -> Results:
        """The solutions and errors for the coordinates (m, r, k) and (m, s, k), at some of the points."""
        right, left = right[rows], left[rows]
        model = {name: sandwich(name, part[rows], left, right) for name, part in self.matrices.items()}
        reduced = self.stepping.states(*_equations(model, slice(None)))
        coordinates, outputs, own_error = right @ reduced, model["C"] @ reduced, self.own_error[rows]
        states, wanted = self.states[rows], self.outputs[rows]
        padded = torch.nn.functional.pad(coordinates, (0, 0, 0, states.shape[1] - right.shape[1]))
        error = _hypot(relative(padded - states, states), own_error)
        # Outputs are often far more accurate than states, so the reference's error gets a lower weight.
        weight = own_error / error.clamp_min(torch.finfo(error.dtype).tiny)
        output_error = _hypot(relative(outputs - wanted, wanted), own_error * weight)
        unstable = ~error.isfinite()
        error, output_error = (part.masked_fill(unstable, math.inf) for part in (error, output_error))
        if not self.stepping.steady:
            duration = self.stepping.duration
            dt = duration / self.stepping.steps if self.galerkin else None
            unstable = unstable | pencils.grows(
                model["E"].detach(), model["A"].detach(), GROWTH / duration, dt
            )
        order = torch.full_like(unstable, right.shape[-1], dtype=torch.long)
        unreliable = (own_error >= SUSPECT * error) & (own_error > NEW_FRACTION)
        return Results(
            outputs, order, error, output_error, coordinates, unstable, unreliable, self.exact[rows]
        )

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
        tried = [lowest]
        while (order := tried[-1]) < highest:
            tried.append(order + max(1, min(int(ORDER_STEP * order), highest - order)))
        for order, first_pass in [*((k, True) for k in tried), *((k, False) for k in reversed(tried))]:
            # Where every promising order fails, as unstable ones do, a lower one may still be the best.
            bound = bounds[:, order]
            promising = bound <= goal if first_pass else (goal < bound) & (bound < best)
            if len(rows := ((best > goal) & promising).nonzero()[:, 0]):
                found = self.measure(right[..., :order], left[..., :order], rows)
                error = found.reported(found.error)
                better = error < best[rows]
                best[rows[better]], orders[rows[better]] = error[better], order
        return orders


def _equations(matrices: dict[str, Tensor], rows: slice) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Some rows of E, A, B and E x0."""
    E, A, B = (matrices[name][:, rows] for name in "EAB")
    return E, A, B, matrices["E x0"][:, rows] if "E x0" in matrices else None


def _norm(states: Tensor) -> Tensor:
    return torch.linalg.vector_norm(states, dim=(-2, -1))


def _hypot(first: Tensor, second: Tensor) -> Tensor:
    """``torch.hypot``, whose gradient would be NaN at zero."""
    return torch.linalg.vector_norm(torch.stack([first, second]), dim=0)
