"""The error of reduced models, estimated against a larger reduced model, the reference."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gps_torch.inputs import check_memory
from gps_torch.linalg.dense import chunks, identity_like
from gps_torch.rom import pencils
from gps_torch.rom.affine import Sparse
from gps_torch.rom.estimator.enrichment import PROBES, Enrichment, complement
from gps_torch.rom.estimator.reference import Reference, Results
from gps_torch.rom.implicit_euler import Stepping
from gps_torch.rom.projection import ProjectedSystem
from gps_torch.rom.system import ParametricSystem

SLACK = 1e-6
"""A system counts as dissipative if its growth rate is below this fraction of the simulation's rate."""

SUSPECT = 0.1
"""A reference whose own error exceeds this fraction of an estimate may bias it by as much."""


class Estimator:
    """Solves reduced models within a global basis Q, and compares them with a reference.

    The reference is the Galerkin model in U = [Q, the enrichment], which sees both what an order leaves out
    of Q and what Q leaves out. Its own error is far smaller, and is estimated from its residual. Galerkin
    models of a system that is not dissipative can blow up or be singular, so there the reference is the best
    of three: that one, one that tests the preconditioned equations, and the one in Q alone.

    Args:
        system: The full system.
        enrichment: The vectors that extend the basis.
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
        # U is the first part of the rows' basis, so that it is stored only once.
        added = complement(basis, vectors, product)
        rows, size = torch.cat([basis, added, *tests], -1), basis.shape[1] + added.shape[1]
        names = [*"EABC", "E x0"] if "x0" in system.operators else "EABC"
        self.projected = ProjectedSystem(system, rows[:, :size], rows, names=names)
        self.rank, self.size = basis.shape[1], size
        self.tests = slice(self.rank) if left_basis is None else slice(size + PROBES, None)
        self.oblique = None
        E, A = (self.projected.matrix(name, enrichment.centre[None].to(basis))[:, :size] for name in "EA")
        inertia = E if enrichment.shift else identity_like(A)[None]
        if not pencils.is_dissipative(inertia, A - SLACK * enrichment.shift * E):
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
        """Solve reduced models at the points (m, d), a few at a time, and estimate their errors.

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
        # Stepping is a loop in Python, which wants large batches, but they must not leave the cache.
        for part in chunks(len(points), self.size * (self.size + stepping.steps) // 2, points.device):
            reference = Reference(direct(points[part]), stepping, self.rank, self.tests)
            coordinates = bases(part)
            results = reference.results(*coordinates, search)
            if oblique is not None and (reference.own_error >= SUSPECT * results.error).any():
                reference.consider(oblique(points[part]), self.size)
                reference.consider(reference.whole, self.rank)
                results = reference.results(*coordinates, search)
            parts.append(results)
        return Results.joined(parts)


def _matrices(projected: ProjectedSystem, x0: Tensor | None) -> Callable[[Tensor], dict[str, Tensor]]:
    """A function from points to all the projected matrices. Only projecting an x0 costs time in n."""
    sources = {name: partial(projected.matrix, name) for name in projected.operators}
    if x0 is not None:
        start = ProjectedSystem(projected.system, x0, projected.left_basis, names="E")
        sources["E x0"] = partial(start.matrix, "E")
    return lambda points: {name: source(points) for name, source in sources.items()}
