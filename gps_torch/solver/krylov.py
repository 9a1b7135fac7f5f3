"""Block Lanczos solvers for a batch of pencils.

The spectrum falls quickly after the k-th eigenvalue, so a few Lanczos blocks capture all of it that
is large. One Rayleigh-Ritz step then gives both a first answer and a preconditioner, and each
correction with that preconditioner gains about three digits, with no further eigenproblem. The
residuals are in float64 and decide the accuracy, so the Lanczos space may be built in float32.
"""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import diagonal
from gps_torch.linalg.spectral import inverse_gaps
from gps_torch.solver import tuning
from gps_torch.solver.pencil import Pencil, allowed_errors, orthonormal_rows, whitening

MOST_STEPS = 8
"""The corrections after which a problem counts as not converged."""


class Space:
    """A search space for each problem, in blocks that are nearly orthogonal in B's inner product.

    Rayleigh-Ritz uses the space's measured Gram matrix, so one pass of Gram-Schmidt is enough. A block
    of shape (p, N) is shared by all problems.

    Args:
        pencil: The problems, in the precision of the space.
        size: The number of vectors that it will hold.
    """

    def __init__(self, pencil: Pencil, size: int) -> None:
        self.pencil, self.size = pencil, size
        self.a: list[Tensor] = []
        self.b: list[Tensor] = []
        self.products: list[Tensor] = []
        self._projected, self._metric = pencil.scale.new_zeros(2, len(pencil.scale), size, size)
        self._duals: list[Tensor | None] = []
        self._last: list[Tensor] = []
        self._filled = 0

    def start(self, a: Tensor, b: Tensor, product: Tensor) -> Self:
        """Begin with a block that is orthonormal in B's inner product, its image, and its D G D a."""
        diagonal(self._metric)[:, : len(a)] = 1
        self._duals.append(None)
        return self._append(a, b, product)

    def extend(self, b: Tensor) -> Self:
        """Add the block with these images.

        They are normalised before the solve, and without B, so that no rounding error of the solve is
        amplified.
        """
        b = orthonormal_rows(b)
        a, start, stop = self.pencil.solve(b), self._filled, self._filled + b.shape[-2]
        self._metric[:, start:stop, :stop] = _coefficients(b, [*self.a, a])
        own = self._metric[:, start:stop, start:stop]
        diagonal(own).add_(self.pencil.rounding, alpha=tuning.METRIC_RIDGE)
        if stop < self.size:
            self._duals.append(torch.linalg.inv_ex(own).inverse)
        return self._append(a, b, self.pencil.apply(a))

    def _append(self, a: Tensor, b: Tensor, product: Tensor) -> Self:
        self.a.append(a)
        self.b.append(b)
        self.products.append(product)
        start, self._filled = self._filled, self._filled + a.shape[-2]
        self._last = [_inner(product, block) for block in self.a]
        # The lower triangle of blocks, with half of each diagonal one, is kept: add its transpose.
        self._projected[:, start : self._filled, : self._filled] = torch.cat(
            [*self._last[:-1], self._last[-1] / 2], -1
        )
        return self

    def fill(self, clean: Callable[[Tensor], Tensor] = lambda image: image) -> None:
        """Add Lanczos blocks until the space is full. ``clean`` is applied to each one's images."""
        while self._filled < self.size:
            pairs = zip(self._last, self._duals, strict=True)
            rows = [part if dual is None else part.bmm(dual) for part, dual in pairs]
            self.extend(clean(self.products[-1] - _combine(rows, self.b)))

    def ritz_pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """Ritz values (m, q), descending; their coefficients as rows; and how inexact the space is (m, 1).

        A correction to the j-th vector leaves at most the last, over lambda_j, of its error. That bound
        comes from the largest Rayleigh quotient in the last block. After a breakdown it is NaN.
        """
        whiten, factored = whitening(self._metric)
        half = whiten.bmm(self._projected).bmm(whiten.mT)
        projected = half.add(half.mT).neg_()
        tail = diagonal(projected)[:, -self.a[0].shape[-2] :].abs().amax(-1, keepdim=True)
        slack = torch.add(self.pencil.rounding, tail, alpha=tuning.TAIL_FRACTION).mul_(0.5)
        values, vectors = torch.linalg.eigh(projected.nan_to_num_(0, 0, 0))
        return values.neg_(), vectors.mT.bmm(whiten), slack.where(factored.unsqueeze(-1), torch.nan)


def leading_subspace(pencil: Pencil, space: Space, k: int, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
    """The invariant subspace of each pencil's k leading eigenvalues.

    Args:
        pencil: The m problems, in float64.
        space: One block of more than k start vectors. They must have a random part: without one, a small
            residual can belong to the wrong subspace.
        k: The dimension.
        tolerance: The error to aim for, in radians.

    Returns:
        Vectors close to the eigenvectors (m, k, N), their images, and which problems converged (m,).
    """
    space.fill()
    ritz, rows, slack = space.ritz_pairs()
    top = ritz[:, :k]
    gaps = top - ritz[:, k : k + 1]
    gains = torch.nn.functional.pad((top.unsqueeze(-1) - ritz[:, None, k:]).reciprocal_(), (k, 0))
    allowed = allowed_errors(ritz, k, pencil.rounding, tolerance).masked_fill_(
        gaps <= space.pencil.rounding, -1
    )

    def residual(a: Tensor, b: Tensor, product: Tensor) -> Tensor:
        quotient = torch.linalg.solve_ex(b.bmm(a.mT), product.bmm(a.mT), left=False).result
        return product.baddbmm_(quotient, b, alpha=-1)

    # One power step from the Ritz vectors needs no new product.
    first = _combine(rows[:, :k] / top.unsqueeze(-1), space.products).double()
    return _correct(pencil, space, (rows, gains, top, slack), first, allowed, residual, [])


def shifted_solve(
    pencil: Pencil, space: Space, values: Tensor, locked: tuple[Tensor, Tensor], rhs: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Solve (lambda_j B - D G D) z_j = rhs_j away from the leading eigenvectors, for each of the k.

    Args:
        pencil: The m problems, in float64.
        space: An empty space, of a multiple of k vectors.
        values: The leading eigenvalues, (m, k).
        locked: Their eigenvectors and those vectors' images, each (m, k, N).
        rhs: Right-hand sides (m, k, N), orthogonal to the eigenvectors.
        tolerance: The relative error to aim for.

    Returns:
        The solutions (m, k, N), and which problems converged (m,).
    """

    def deflated(image: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return torch.baddbmm(image, image.bmm(a.mT), b, alpha=-1)

    def residual(
        _: Tensor, b: Tensor, product: Tensor, rhs: Tensor, values: Tensor, *locked: Tensor
    ) -> Tensor:
        return deflated(product.add_(rhs).addcmul_(b, values.unsqueeze(-1), value=-1), *locked)

    size = torch.linalg.vector_norm(rhs, dim=-1, keepdim=True).clamp_min(tuning.TINY)
    rhs = deflated(rhs / size, *locked)
    rough_values, rough_rhs, *rough_locked = (x.to(space.pencil.scale) for x in (values, rhs, *locked))
    space.extend(rough_rhs).fill(lambda image: deflated(image, *rough_locked))
    ritz, rows, slack = space.ritz_pairs()
    gains = inverse_gaps(ritz, rough_values).mT
    solution = _coefficients(rough_rhs, space.a).bmm(rows.mT) * gains
    floor = tuning.ROUNDING_MARGIN * pencil.rounding / values[:, -1:]
    allowed = (tolerance + floor) * torch.linalg.vector_norm(solution, dim=-1)
    allowed *= 1 - ritz[:, :1] / values
    allowed.masked_fill_(values - ritz[:, :1] <= tuning.GAP_MARGIN * space.pencil.rounding, -1)
    first = deflated(rhs + _combine(solution.bmm(rows), space.products), *locked) / values.unsqueeze(-1)
    z, _, converged = _correct(
        pencil, space, (rows, gains, rough_values, slack), first, allowed, residual, [rhs, values, *locked]
    )
    return z * size, converged


def _correct(
    pencil: Pencil,
    space: Space,
    preconditioner: tuple[Tensor, Tensor, Tensor, Tensor],
    b: Tensor,
    allowed: Tensor,
    residual: Callable[..., Tensor],
    arguments: list[Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """Improve k vectors a problem until their estimated errors are ``allowed`` (m, k).

    A correction applies (lambda_j B - D G D)^-1 to the residual: exactly within the space, where it is
    the ``gains`` on the Ritz vectors, and as (lambda_j B)^-1 outside it.

    Args:
        pencil: The problems, in float64.
        space: The Lanczos space.
        preconditioner: The Ritz vectors' coefficients (m, q, q), the gains (m, k, q), lambda (m, k), and
            the space's inexactness (m, 1).
        b: The images of the first answer, (m, k, N).
        allowed: The errors at which to stop.
        residual: Maps vectors, their images, their products with D G D, and the ``arguments`` to residuals.
        arguments: Tensors with one entry a problem.
    """
    count, (rows, gains, values, slack), rough = len(space.a), preconditioner, space.pencil
    scale, blocks = values.unsqueeze(-1).reciprocal(), space.a + space.b
    gains, rate, previous, pending = gains - scale, slack / values, None, None
    vectors, images, converged = b, b, torch.zeros_like(allowed[:, 0], dtype=torch.bool)
    for _ in range(MOST_STEPS):
        a = pencil.solve(b)
        image = residual(a, b, pencil.apply(a), *arguments).to(rows.dtype)
        inside = _coefficients(image, blocks[:count]).bmm(rows.mT).mul_(gains).bmm(rows)
        image = _combine(inside, blocks[count:], image.mul_(scale))
        change = rough.solve(image)
        a, b = a.add_(change), b.add_(image)
        size = change.mul_(image).sum(-1).abs_().sqrt_()
        if previous is not None:
            last = previous.amax(-1, keepdim=True).add_(torch.finfo(previous.dtype).tiny)
            rate = rate.maximum(tuning.RATE_MARGIN * size.amax(-1, keepdim=True) / last)
        errors, previous = size * rate.clamp(tuning.FASTEST_RATE, 1), size
        solved = (errors <= allowed).all(-1)
        if pending is None:
            vectors, images, converged = a, b, solved
        else:
            vectors[pending], images[pending], converged[pending] = a, b, solved
        # The one transfer to the host in a step. What is NaN, or cannot be accurate enough, is given up.
        kept = ((errors > allowed).any(-1) & (allowed >= 0).all(-1)).nonzero().flatten()
        if len(kept) == 0:
            break
        pending = kept if pending is None else pending[kept]
        if len(kept) < len(b):
            pencil, rough, arguments = pencil[kept], rough[kept], [argument[kept] for argument in arguments]
            blocks = [block if block.dim() == 2 else block.index_select(0, kept) for block in blocks]
            state = (rows, gains, scale, allowed, previous)
            rows, gains, scale, allowed, previous = (part.index_select(0, kept) for part in state)
        # From here on the rate is measured, down to what the rounding of the last solve allows.
        b, rate = b.index_select(0, kept), rough.rounding * scale.squeeze(-1) / 2
    return vectors, images, converged


def _coefficients(images: Tensor, blocks: list[Tensor]) -> Tensor:
    """The inner products of vectors, given by their images, with those in the blocks."""
    return torch.cat([_inner(images, block) for block in blocks], -1)


def _inner(images: Tensor, block: Tensor) -> Tensor:
    return images @ block.mT if block.dim() == 2 else images.bmm(block.mT)


def _combine(rows: Tensor | list[Tensor], blocks: list[Tensor], total: Tensor | None = None) -> Tensor:
    """rows @ (the blocks, one above another), added in place to ``total`` if that is given."""
    parts = rows.split(blocks[0].shape[-2], -1) if isinstance(rows, Tensor) else rows
    for part, block in zip(parts, blocks, strict=True):
        if total is None:
            total = part.contiguous() @ block
        elif block.dim() == 2:
            total.flatten(0, 1).addmm_(part.flatten(0, 1), block)
        else:
            total.baddbmm_(part, block)
    assert total is not None
    return total
