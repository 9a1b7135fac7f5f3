"""Block Krylov solvers for a batch of pencils (D G D, B) that share G and B.

Vectors are rows, shape (m, p, N), so that a step is two matrix products for the whole batch. A
vector a is kept with its image b = B a, which gives B's inner product without B itself.

The spectrum falls quickly after the k-th eigenvalue, so a few Lanczos blocks capture all of it that
is large. One Rayleigh-Ritz step then gives both a first answer and a preconditioner, and each
correction with that preconditioner gains two or three digits, with no further eigenproblem.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import cholesky, diagonal, triangular_inverse
from gps_torch.linalg.spectral import inverse_gaps

MOST_STEPS = 8
"""The corrections after which a problem counts as not converged."""

COARSEST = 3e-7
"""Nor has a problem converged if rounding alone may turn its subspace by more than this, in radians."""


@dataclass(frozen=True)
class Pencil:
    """The eigenproblems D G D a = lambda B a, one for each diagonal matrix D.

    Attributes:
        gram: G, shape (N, N).
        inverse: B^-1, shape (N, N).
        rounding: The absolute error of a product with B^-1, for a vector of length one.
        scale: The diagonals of D, at most 1 in size, shape (m, 1, N).
        downdate: W, shape (m, k, N), if problem i has B^-1 - W_i'W_i in place of B^-1.
    """

    gram: Tensor
    inverse: Tensor
    rounding: Tensor
    scale: Tensor
    downdate: Tensor | None = None

    def apply(self, a: Tensor) -> Tensor:
        """D G D a."""
        return ((a * self.scale) @ self.gram).mul_(self.scale)

    def solve(self, b: Tensor) -> Tensor:
        """B^-1 b."""
        a = b @ self.inverse
        return a if self.downdate is None else a.baddbmm_(b @ self.downdate.mT, self.downdate, alpha=-1)

    def __getitem__(self, index: Tensor | slice) -> Self:
        downdate = None if self.downdate is None else self.downdate[index]
        return replace(self, scale=self.scale[index], downdate=downdate)


class Space:
    """A search space for each problem, in blocks that are nearly orthonormal in B's inner product.

    Rayleigh-Ritz uses the space's measured Gram matrix, so one pass of Gram-Schmidt is enough. A block
    of shape (p, N) is shared by all problems.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.a: list[Tensor] = []
        self.b: list[Tensor] = []
        self.products: list[Tensor] = []
        self._projected: list[Tensor] = []
        self._metric: list[Tensor] = []

    def append(self, a: Tensor, b: Tensor, product: Tensor, growth: Tensor | float = 0.0) -> Self:
        """Add a normalised block, with its image and its product with D G D.

        ``growth`` is the squared length that each image would have had, had nothing cancelled.
        """
        self.a.append(a)
        self.b.append(b)
        self.products.append(product)
        self._projected.append(_coefficients(product, self.a))
        metric = _coefficients(b, self.a)
        # Once the spectrum is exhausted, new blocks depend on old ones. A bound on the rounding errors,
        # added to the diagonal, then keeps the metric definite.
        errors = self.pencil.rounding * (10 * _squared_lengths(b) + growth / 10)
        diagonal(metric[..., -a.shape[-2] :]).add_(errors + 1e-14)
        self._metric.append(metric.expand_as(self._projected[-1]))
        return self

    def extend(self, b: Tensor) -> Self:
        """Add the block with these images. Directions made of rounding errors stay short, and do no harm."""
        a = self.pencil.solve(b)
        gram, lengths, rounding = a @ b.mT, _squared_lengths(b), self.pencil.rounding
        diagonal(gram).add_(rounding * (4 * lengths + 1e4 * rounding))
        mixing = triangular_inverse(cholesky(gram))
        a, growth = mixing @ a, (mixing.square() * lengths.unsqueeze(-2)).sum(-1)
        return self.append(a, mixing @ b, self.pencil.apply(a), growth)

    def next_image(self) -> Tensor:
        """The images of the next Lanczos block."""
        return _combine(-self._projected[-1], self.b).add_(self.products[-1])

    def ritz_pairs(self) -> tuple[Tensor, Tensor]:
        """Ritz values (m, q), descending, and their coefficients as rows. After a breakdown, NaN."""
        whiten = triangular_inverse(cholesky(_symmetric(self._metric)))
        projected = whiten @ _symmetric(self._projected) @ whiten.mT
        poison = 0 * projected.sum((-2, -1)).unsqueeze(-1)
        values, vectors = torch.linalg.eigh(projected.nan_to_num_(0, 0, 0).neg_())
        return poison - values, vectors.mT @ whiten

    def tail(self) -> Tensor:
        """The largest Rayleigh quotient in the last block, (m, 1). It bounds that of a residual."""
        return diagonal(self._projected[-1][..., -self.a[-1].shape[-2] :]).amax(-1, keepdim=True)


def leading_subspace(space: Space, k: int, blocks: int, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
    """The invariant subspace of each pencil's k leading eigenvalues.

    Args:
        space: One block of more than k start vectors. They must have a random part: without one, a small
            residual can belong to the wrong subspace.
        k: The dimension.
        blocks: The number of Lanczos blocks.
        tolerance: The error to aim for, in radians.

    Returns:
        Vectors close to the eigenvectors (m, k, N), their images, and which problems converged (m,).
    """
    for _ in range(blocks - 1):
        space.extend(space.next_image())
    ritz, rows = space.ritz_pairs()
    top, relative_gap = ritz[:, :k], 1 - ritz[:, k : k + 1] / ritz[:, :k]
    gains = torch.nn.functional.pad(inverse_gaps(ritz[:, k:], top).mT, (k, 0))
    first = _combine(rows[:, :k], space.a)
    floor = space.pencil.rounding / top
    allowed = (tolerance + 30 * floor[:, -1:]).clamp_max(COARSEST) * relative_gap - floor
    allowed = torch.where(top > 0, allowed, -1.0)

    def residual(b: Tensor, product: Tensor, first: Tensor) -> Tensor:
        # Corrections are orthogonal to the first answer, so that it projects onto the present one.
        return product.baddbmm_(product @ first.mT, b, alpha=-1)

    return _correct(space, (rows, gains, top), rows[:, :k], first.clone(), allowed, residual, [first])


def shifted_solve(
    pencil: Pencil, values: Tensor, locked: tuple[Tensor, Tensor], rhs: Tensor, blocks: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Solve (lambda_j B - D G D) z_j = rhs_j away from the leading eigenvectors, for each of the k.

    Args:
        pencil: The m problems.
        values: The leading eigenvalues, (m, k).
        locked: Their eigenvectors and those vectors' images, each (m, k, N).
        rhs: Right-hand sides (m, k, N), orthogonal to the eigenvectors.
        blocks: The number of Lanczos blocks.
        tolerance: The relative error to aim for.

    Returns:
        The solutions (m, k, N), and which problems converged (m,).
    """

    def deflated(image: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return torch.baddbmm(image, image @ a.mT, b, alpha=-1)

    def residual(b: Tensor, product: Tensor, rhs: Tensor, values: Tensor, *locked: Tensor) -> Tensor:
        return deflated(product.add_(rhs).addcmul_(b, values.unsqueeze(-1), value=-1), *locked)

    size = torch.linalg.vector_norm(rhs, dim=-1, keepdim=True).clamp_min(1e-150)
    rhs = rhs / size
    space = Space(pencil).extend(deflated(rhs, *locked))
    for _ in range(blocks - 1):
        space.extend(deflated(space.next_image(), *locked))
    ritz, rows = space.ritz_pairs()
    gains = inverse_gaps(ritz, values).mT
    solution = _coefficients(rhs, space.a) @ rows.mT * gains
    allowed = (tolerance + 30 * pencil.rounding / values[:, -1:]) * torch.linalg.vector_norm(solution, dim=-1)
    allowed, solution = allowed + 0 * ritz[:, :1], solution @ rows
    first = _combine(solution, space.a)
    z, _, converged = _correct(
        space, (rows, gains, values), solution, first, allowed, residual, [rhs, values, *locked]
    )
    return z * size, converged


def _correct(
    space: Space,
    preconditioner: tuple[Tensor, Tensor, Tensor],
    coefficients: Tensor,
    a: Tensor,
    allowed: Tensor,
    residual: Callable[..., Tensor],
    arguments: list[Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """Improve k vectors a problem until their estimated errors are ``allowed`` (m, k).

    A correction applies (lambda_j B - D G D)^-1 to the residual: exactly within the space, where it is
    the ``gains`` on the Ritz vectors, and as (lambda_j B)^-1 outside it.

    Args:
        space: The Lanczos space.
        preconditioner: The Ritz vectors' coefficients (m, q, q), the gains (m, k, q), and lambda (m, k).
        coefficients: The first answer in the space, (m, k, q).
        a: The same, as vectors (m, k, N). They are overwritten.
        allowed: The errors at which to stop.
        residual: Maps images, their products with D G D, and the ``arguments`` to residuals.
        arguments: Tensors with one entry a problem.
    """
    pencil, count, (rows, gains, values) = space.pencil, len(space.a), preconditioner
    scale = 1 / values.unsqueeze(-1)
    b, product = _combine(coefficients, space.b), _combine(coefficients, space.products)
    vectors, images, converged = a, b, torch.zeros_like(allowed[:, 0], dtype=torch.bool)
    pending = torch.arange(len(a), device=a.device)
    gains, blocks, rate, previous = gains - scale, space.a + space.b, (space.tail() / values).abs(), None
    for step in range(MOST_STEPS):
        image = residual(b, product, *arguments)
        # The first residual is orthogonal to the space already.
        inside = None if step == 0 else (_coefficients(image, blocks[:count]) @ rows.mT * gains) @ rows
        change = pencil.solve(image.mul_(scale))
        if inside is not None:
            change, image = _combine(inside, blocks[:count], change), _combine(inside, blocks[count:], image)
        a, b = a.add_(change), b.add_(image)
        size = torch.linalg.vecdot(change, image).abs_().sqrt_()
        if previous is not None:
            rate = 4 * size.amax(-1, keepdim=True) / previous.amax(-1, keepdim=True).clamp_min(1e-300)
        solved, previous = (size * rate.clamp(1e-4, 1) <= allowed).all(-1), size
        converged[pending] = solved
        if a is not vectors:
            vectors[pending], images[pending] = a, b
        # The one transfer to the host in a step. What is NaN, or cannot be accurate enough, is given up.
        kept = (solved.logical_not() & ((allowed + 0 * size) >= 0).all(-1)).nonzero().flatten()
        if len(kept) == 0:
            break
        if len(kept) < len(pending):
            pencil, arguments = pencil[kept], [argument[kept] for argument in arguments]
            blocks = [block if block.dim() == 2 else block[kept] for block in blocks]
            state = (pending, a, b, rows, gains, scale, allowed, previous)
            pending, a, b, rows, gains, scale, allowed, previous = (part[kept] for part in state)
        product = pencil.apply(a)
    return vectors, images, converged


def _squared_lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1).square()


def _coefficients(images: Tensor, blocks: list[Tensor]) -> Tensor:
    """The inner products of vectors, given by their images, with those in the blocks."""
    return torch.cat([images @ block.mT for block in blocks], -1)


def _combine(rows: Tensor, blocks: list[Tensor], total: Tensor | None = None) -> Tensor:
    """rows @ (the blocks, one above another), added in place to ``total`` if that is given."""
    for part, block in zip(rows.split([block.shape[-2] for block in blocks], dim=-1), blocks, strict=True):
        if total is None:
            total = part.contiguous() @ block
        elif block.dim() == 2:
            total.flatten(0, 1).addmm_(part.flatten(0, 1), block)
        else:
            total.baddbmm_(part, block)
    assert total is not None
    return total


def _symmetric(block_rows: list[Tensor]) -> Tensor:
    """The symmetric matrix with the given block rows as its lower part."""
    size = block_rows[-1].shape[-1]
    matrix = block_rows[-1].new_empty(len(block_rows[-1]), size, size)
    for row in block_rows:
        start, stop = row.shape[-1] - row.shape[-2], row.shape[-1]
        matrix[:, :stop, start:stop] = row.mT
        matrix[:, start:stop, :stop] = row
    return matrix
