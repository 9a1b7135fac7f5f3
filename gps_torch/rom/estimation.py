"""The error of reduced models, estimated against a reference model that is larger, but free of n."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gps_torch.inputs import check_memory
from gps_torch.linalg.dense import chunks, identity_like
from gps_torch.rom import pencils
from gps_torch.rom.affine import Sparse
from gps_torch.rom.enrichment import PROBES, Enrichment, complement
from gps_torch.rom.projection import ProjectedSystem, sandwich
from gps_torch.rom.stepping import Stepping
from gps_torch.rom.system import ParametricSystem

GROWTH = 1e-6
"""A pole is unstable if its mode grows by this share in the simulation. Less is a marginal one's rounding."""

SLACK = 1e-6
"""A system counts as dissipative if it grows at under this share of the simulation's typical rate."""

SUSPECT = 0.3
"""A reference whose own error is above this share of Q's would bias an estimate by 5% or more."""

NEAR_ENOUGH = 1.5
"""Where no order can meet a tolerance, the search stops within this factor of what the basis allows."""

ORDER_STEP = 0.03
"""The search tries every order until this share of it is more than one, and then strides by that share."""


class ToleranceWarning(UserWarning):
    """A tolerance was not met. The errors that are reported still hold."""


@dataclass(frozen=True, eq=False)
class Solution:
    """Reduced solutions at m points, with estimates of their errors. A steady one has no axis of steps.

    Attributes:
        outputs: Shape (m, outputs, steps).
        order: The order of each reduced model, shape (m,).
        error: The estimated relative L2 error of the states against the full model's, over space and time,
            shape (m,). It is infinite for a reduced model that is unstable or not finite.
        output_error: The same for the outputs, all taken together.
        coordinates: The states in ``global_basis``, shape (m, r, steps).
        global_basis: Shape (n, r); ``None`` if the coordinates are the states themselves.
    """

    outputs: Tensor = field(repr=False)
    order: Tensor
    error: Tensor
    output_error: Tensor
    coordinates: Tensor = field(repr=False)
    global_basis: Tensor | None = field(repr=False)

    @property
    def states(self) -> Tensor:
        """The full states, shape (m, n, steps), which are formed anew each time."""
        if self.global_basis is None:
            return self.coordinates
        batch, steps = self.error.shape, self.coordinates.shape[self.error.dim() + 1 :]
        shape = (*batch, len(self.global_basis), *steps)
        check_memory(shape, "The full states", "Form a few at a time: solution[i].states.")
        return self.global_basis @ self.coordinates if steps else self.coordinates @ self.global_basis.mT

    def __len__(self) -> int:
        return len(self.error)

    def __getitem__(self, index: int | slice | Tensor) -> "Solution":
        parts = self.outputs, self.order, self.error, self.output_error, self.coordinates
        return Solution(*(part[index] for part in parts), global_basis=self.global_basis)  # type: ignore[misc]


class Results(NamedTuple):
    """The tensors of a :class:`Solution`, for points along one axis and with an axis of steps."""

    outputs: Tensor
    order: Tensor
    error: Tensor
    output_error: Tensor
    coordinates: Tensor

    @classmethod
    def joined(cls, parts: list["Results"]) -> "Results":
        """Those of several batches of points, in a row."""
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class Estimator:
    """Solves reduced models within a global basis Q, and compares them with a reference.

    The reference is the Galerkin model in U = [Q, the enrichment], which sees both what an order leaves out
    of Q and what Q leaves out. Its own error is far smaller, and is judged by its residual. Galerkin
    models of a system that is not dissipative can blow up or be singular, so there the reference is the best
    of three: that one, one that tests the preconditioned equations, and the one in Q alone.

    Args:
        system: The full system.
        enrichment: Its directions beyond any snapshots.
        basis: Q, shape (n, r), orthonormal in ``product``.
        left_basis: P, shape (n, s), for Petrov-Galerkin models.
        product: The inner product in which errors are measured, if not the plain one.
    """

    def __init__(
        self,
        system: ParametricSystem,
        enrichment: Enrichment,
        basis: Tensor,
        left_basis: Tensor | None = None,
        product: Sparse | None = None,
    ) -> None:
        vectors, probes = enrichment.vectors.to(basis), enrichment.probes.to(basis)
        tests = [probes] if left_basis is None else [probes, left_basis]
        width = basis.shape[1] + sum(part.shape[1] for part in (vectors, *tests))
        check_memory(
            (len(basis), width), "The error estimate's basis", "Call the ROM and simulate instead.", copies=2
        )
        # U is the first part of the rows' basis, so that it is held only once.
        added = complement(basis, vectors, product)
        rows, size = torch.cat([basis, added, *tests], -1), basis.shape[1] + added.shape[1]
        names = [*"EABC", "E x0"] if "x0" in system.operators else "EABC"
        self.projected = ProjectedSystem(system, rows[:, :size], rows, names=names)
        self.rank, self.size = basis.shape[1], size
        self.tests = slice(self.rank) if left_basis is None else slice(size + PROBES, None)
        self.oblique = None
        E, A = (self.projected.matrix(name, enrichment.centre[None].to(basis))[:, :size] for name in "EA")
        if not pencils.is_dissipative(
            E if enrichment.shift else identity_like(A)[None], A - SLACK * enrichment.shift * E
        ):
            trial = rows[:, :size]
            self.oblique = ProjectedSystem(system, trial, enrichment.tests(system, trial), names=names)

    def solve(
        self,
        points: Tensor,
        stepping: Stepping,
        x0: Tensor | None,
        bases: Callable[[slice], tuple[Tensor, Tensor]],
        search: tuple[float, int] | None = None,
    ) -> Results:
        """Solve and judge reduced models at the points (m, d), a few at a time.

        Args:
            points: In the system's order.
            stepping: The equations.
            x0: An initial state (n, 1) in place of the system's.
            bases: The coordinates of V in Q and of W in P, for a slice of the points.
            search: A tolerance and a lowest order, to use only as many of their columns as are needed.
        """
        check_memory((len(points), self.rank, stepping.steps), "The states", "Take fewer steps or points.")
        direct = _matrices(self.projected, x0)
        oblique = None if self.oblique is None else _matrices(self.oblique, x0)
        parts = []
        # Stepping is a loop in Python, which batches of eight times the usual size hide.
        for part in chunks(len(points), self.size * (self.size + stepping.steps) // 8, points.device):
            reference = Reference(direct(points[part]), stepping, self.rank, self.tests)
            if oblique is not None and reference.is_suspect():
                reference.consider(oblique(points[part]), self.size)
                reference.consider(reference.whole, self.rank)
            right, left = bases(part)
            parts.append(
                reference.judge(right, left) if search is None else reference.least(right, left, *search)
            )
        return Results.joined(parts)


def _matrices(projected: ProjectedSystem, x0: Tensor | None) -> Callable[[Tensor], dict[str, Tensor]]:
    """From points to all the projected matrices. Projecting an x0 is a call's only work in n."""
    sources = {name: partial(projected.matrix, name) for name in projected.operators}
    if x0 is not None:
        sources["E x0"] = partial(
            ProjectedSystem(projected.system, x0, projected.left_basis, names="E").matrix, "E"
        )
    return lambda points: {name: source(points) for name, source in sources.items()}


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
        self.doubt = self._doubt(self.states)
        self.matrices = {name: part[:, tests] for name, part in matrices.items() if name != "C"}
        self.matrices |= {name: self.matrices[name][..., :rank] for name in "EA"}
        self.matrices["C"] = matrices["C"][..., :rank]

    def _doubt(self, states: Tensor) -> Tensor:
        """The relative error (m,) that the sketched residual of states in U speaks of.

        An error is about as large, beside the states, as its residual is beside the load. Where the matrices
        are far stiffer than at the centre that overstates it, and the part of the states outside Q, which
        is like an error, gives a better scale.
        """
        beyond = torch.nn.functional.pad(states[:, self.rank :], (0, 0, self.rank, 0))
        left, load, loaded = (self.stepping.residual(*self.probed, z) for z in (states, 0 * states, beyond))
        plain, scaled = _relative(left, load), _relative(left, loaded - load) * _relative(beyond, states)
        return torch.where((scaled < plain) & (plain < 1), scaled, plain).nan_to_num(math.inf, math.inf)

    def is_suspect(self) -> bool:
        """Whether its own error may rival that of Q at some point."""
        return not (self.doubt <= SUSPECT * _relative(self.states[:, self.rank :], self.states)).all()

    def consider(self, matrices: dict[str, Tensor], size: int) -> None:
        """Adopt the solutions of other equations, in U's leading columns, where their residual is less."""
        E, A, B, start = _equations(matrices, slice(size))
        states = self.stepping.states(E[..., :size], A[..., :size], B, start)
        states = torch.nn.functional.pad(states, (0, 0, 0, self.states.shape[1] - size))
        doubt = self._doubt(states)
        self.states = torch.where((doubt < self.doubt)[:, None, None], states, self.states)
        self.doubt = torch.minimum(doubt, self.doubt)

    def judge(self, right: Tensor, left: Tensor, rows: Tensor | slice = slice(None)) -> Results:
        """Solve and judge the models of coordinates (m, r, k) and (m, s, k), at some of the points."""
        right, left = right[rows], left[rows]
        model = {name: sandwich(name, part[rows], left, right) for name, part in self.matrices.items()}
        reduced = self.stepping.states(*_equations(model, slice(None)))
        coordinates, outputs, doubt = right @ reduced, model["C"] @ reduced, self.doubt[rows]
        states = self.states[rows]
        wanted = self.whole["C"][rows] @ states
        padded = torch.nn.functional.pad(coordinates, (0, 0, 0, states.shape[1] - right.shape[1]))
        error = _hypot(_relative(padded - states, states), doubt)
        # Outputs are often far more accurate than states, so the doubt counts only as far as it dominates.
        share = doubt / error.clamp_min(torch.finfo(error.dtype).tiny)
        output_error = _hypot(_relative(outputs - wanted, wanted), doubt * share)
        sound = error.isfinite()
        if not self.stepping.steady:
            sound = sound & ~pencils.grows(
                model["E"].detach(), model["A"].detach(), GROWTH / self.stepping.duration
            )
        error, output_error = (torch.where(sound, part, math.inf) for part in (error, output_error))
        return Results(
            outputs,
            torch.full_like(sound, right.shape[-1], dtype=torch.long),
            error,
            output_error,
            coordinates,
        )

    def least(self, right: Tensor, left: Tensor, tolerance: float, lowest: int) -> Results:
        """At each point, the model of the fewest leading columns that meets the tolerance, or the best."""
        orders = self._orders(right.detach(), left.detach(), tolerance, lowest).tolist()
        return Results.joined(
            [self.judge(right[..., :k], left[..., :k], slice(i, i + 1)) for i, k in enumerate(orders)]
        )

    @torch.no_grad()
    def _orders(self, right: Tensor, left: Tensor, tolerance: float, lowest: int) -> Tensor:
        # No model beats the projection onto its basis, which rules out most orders without a solve.
        rank, highest = right.shape[-2:]
        states = self.states / _norm(self.states)[:, None, None].clamp_min(torch.finfo(right.dtype).tiny)
        along = right.mT @ states[:, :rank]
        beyond = _norm(states[:, rank:]) ** 2 + _norm(states[:, :rank] - right @ along) ** 2 + self.doubt**2
        bounds = torch.cat([along.square().sum(-1), beyond[:, None]], -1).flip(-1).cumsum(-1).flip(-1).sqrt()
        goal = torch.where(bounds[:, -1] <= tolerance, tolerance, NEAR_ENOUGH * bounds[:, -1])
        best, orders = torch.full_like(goal, math.inf), torch.full_like(goal, lowest, dtype=torch.long)
        order = lowest
        while order <= highest and (best > goal).any():
            rows = ((best > goal) & (bounds[:, order] <= goal)).nonzero()[:, 0]
            if len(rows):
                error = self.judge(right[..., :order], left[..., :order], rows).error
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
    """The ratio of their norms, shape (m,). Nothing, out of nothing, is no error."""
    size = _norm(part)
    return size / torch.where(size == 0, 1.0, _norm(whole))


def _hypot(first: Tensor, second: Tensor) -> Tensor:
    """``torch.hypot``, whose gradient would be NaN at zero."""
    return torch.linalg.vector_norm(torch.stack([first, second]), dim=0)
