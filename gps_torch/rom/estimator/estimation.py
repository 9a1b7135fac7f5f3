"""The error of reduced models, estimated against a larger reduced model, the reference."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gps_torch.inputs import check_memory
from gps_torch.linalg.dense import chunks, identity_like
from gps_torch.rom import pencils
from gps_torch.rom.affine import Sparse
from gps_torch.rom.derivatives import plainly, sparse_product
from gps_torch.rom.estimator.enrichment import PROBES, Enrichment, complement
from gps_torch.rom.estimator.reference import Reference, Results
from gps_torch.rom.implicit_euler import Stepping
from gps_torch.rom.projection import ProjectedSystem
from gps_torch.rom.reduced_models import weighted
from gps_torch.rom.system import ParametricSystem, SingularError

SLACK = 1e-6
"""A system counts as dissipative if its growth rate is below this fraction of the simulation's rate."""


class Estimator:
    """Solves reduced models within a global basis Q, and compares them with a reference.

    The reference is the Galerkin model in U = [Q, the enrichment], which sees both what an order leaves out
    of Q and what Q leaves out. Its own error is estimated from its residual, and is usually far
    smaller. Where it is not, two remedies follow. Galerkin models of a system that is not dissipative can
    blow up, so there the preconditioned equations are projected too. After that, the full model is solved.

    Args:
        system: The full system.
        enrichment: The vectors that extend the basis.
        basis: Q, shape (n, r), orthonormal in ``product``.
        left_basis: P, shape (n, s), for Petrov-Galerkin models.
        product: The inner product in which errors are measured, if not the plain one.
        weights: The factors (n,) by which Galerkin projections rescale the equations, if any.
    """

    def __init__(
        self,
        system: ParametricSystem,
        enrichment: Enrichment,
        basis: Tensor,
        left_basis: Tensor | None = None,
        product: Sparse | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        vectors, probes = enrichment.vectors.to(basis), enrichment.probes.to(basis)
        tests = [probes] if left_basis is None else [probes, left_basis]
        width = basis.shape[1] + sum(part.shape[1] for part in (vectors, *tests))
        check_memory(
            (len(basis), width), "The error estimate's basis", "Call the ROM and simulate instead.", copies=2
        )
        # U is the first part of the rows' basis, so that it is usually stored only once.
        added = complement(basis, vectors, product)
        rows, size = torch.cat([basis, added, *tests], -1), basis.shape[1] + added.shape[1]
        names = [*"EABC", "E x0"] if "x0" in system.operators else "EABC"
        self.rank, self.basis, self.product = basis.shape[1], rows[:, :size], product
        if weights is not None:
            rows = torch.cat([rows.new_tensor(weights[:, None]) * self.basis, *tests], -1)
        self.projected = ProjectedSystem(system, self.basis, rows, names=names)
        self.tests = slice(self.rank) if left_basis is None else slice(size + PROBES, None)
        self.oblique = None
        E, A = (self.projected.matrix(name, enrichment.centre[None].to(basis))[:, :size] for name in "EA")
        inertia = E if enrichment.shift else identity_like(A)[None]
        if not pencils.is_dissipative(inertia, A - SLACK * enrichment.shift * E):
            oblique = enrichment.tests(system, weighted(product, self.basis))
            self.oblique = ProjectedSystem(system, self.basis, oblique, names=names)

    def solve(
        self,
        points: Tensor,
        stepping: Stepping,
        x0: Tensor | None,
        bases: Callable[[slice], tuple[Tensor, Tensor]],
        search: tuple[float, int] | None = None,
        full_solves: int = 0,
        check_unstable: bool = False,
    ) -> Results:
        """Solve reduced models at the points (m, d), a few at a time, and estimate their errors.

        Args:
            points: In the system's order.
            stepping: The equations.
            x0: An initial state (n, 1) in place of the system's.
            bases: The coordinates of V in Q and of W in P, for a slice of the points.
            search: A tolerance and a lowest order, to use only as many of their columns as are needed.
            full_solves: The most points at which to solve the full model, where the reference is unreliable.
            check_unstable: Whether to do so also for unstable models, whose error is reported as infinite.
        """
        check_memory((len(points), self.rank, stepping.steps), "The states", "Take fewer steps or points.")
        direct = _matrices(self.projected, x0)
        oblique = None if self.oblique is None else _matrices(self.oblique, x0)
        parts, size = [], self.basis.shape[1]
        # Stepping is a loop in Python, which wants large batches, but they must not leave the cache.
        for part in chunks(len(points), size * (size + stepping.steps) // 2, points.device):
            reference = Reference(direct(points[part]), stepping, self.rank, self.tests)
            coordinates = bases(part)
            results = reference.results(*coordinates, search)
            if oblique is not None and results.unreliable.any():
                reference.consider(oblique(points[part]))
                results = reference.results(*coordinates, search)
            # A reference that overflowed makes any model seem unstable.
            needed = results.unreliable & (~results.unstable | reference.own_error.isinf() | check_unstable)
            if checked := needed.nonzero()[:full_solves, 0].tolist():
                for i in checked:
                    with suppress(SingularError):  # There is no solution, and the estimate stays unreliable.
                        found = plainly(
                            self._full_solution, stepping.steady, points[part][i], x0, *stepping[:2]
                        )
                        reference.replace(i, *found)
                results, full_solves = reference.results(*coordinates, search), full_solves - len(checked)
            parts.append(results)
        return Results.joined(parts)

    def _full_solution(
        self, steady: bool, point: Tensor, x0: Tensor | None, dt: float | Tensor, signal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The full model's states and outputs, as :meth:`Reference.replace` takes them."""
        system = self.projected.system
        states = system.integrate(point, Stepping(dt, signal, steady), x0).to(self.basis)
        inside = self.basis.mT @ weighted(self.product, states)
        rest = states - self.basis @ inside
        lengths = (rest * weighted(self.product, rest)).sum(0, keepdim=True).abs().sqrt()
        return torch.cat([inside, lengths]), sparse_product(system.matrix("C", point), states)


def _matrices(projected: ProjectedSystem, x0: Tensor | None) -> Callable[[Tensor], dict[str, Tensor]]:
    """A function from points to all the projected matrices. Only projecting an x0 costs time in n."""
    sources = {name: partial(projected.matrix, name) for name in projected.operators}
    if x0 is not None:
        start = ProjectedSystem(projected.system, x0, projected.left_basis, names="E")
        sources["E x0"] = partial(start.matrix, "E")
    return lambda points: {name: source(points) for name, source in sources.items()}
