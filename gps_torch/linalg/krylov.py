"""Block Krylov solvers for a batch of pencils (D G D, B) that share G and B.

Vectors are rows, shape (m, p, N), so that a step is two matrix products for the whole batch. A
vector a is kept with its image b = B a, which gives B's inner product without B itself. The
spectrum falls quickly after the k-th eigenvalue, so each block removes more than the one before it:
three or four blocks do what takes subspace iteration six to twelve steps.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import cholesky, diagonal, triangular_inverse
from gps_torch.linalg.spectral import inverse_gaps

MOST_BLOCKS = 9
"""A problem that has not converged with this many blocks is left to a dense solver."""


@dataclass(frozen=True)
class Pencil:
    """The eigenproblems D G D a = lambda B a, one for each diagonal matrix D.

    Attributes:
        gram: G, shape (N, N).
        inverse: B^-1, shape (N, N).
        rounding: The absolute error of a product with B^-1, for a vector of length one.
        scale: The diagonals of D, at most 1 in size, shape (m, 1, N).
        downdate: W, shape (m, k, N), if problem i has B^-1 - W_i' W_i in place of B^-1.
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


class _Space:
    """A growing search space for each problem, nearly orthonormal in B's inner product.

    Rayleigh-Ritz uses the space's measured Gram matrix, so one pass of Gram-Schmidt is enough.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.a: list[Tensor] = []
        self.b: list[Tensor] = []
        self.products: list[Tensor] = []
        self.projected: list[Tensor] = []
        self.metric: list[Tensor] = []

    def append(self, a: Tensor, b: Tensor, product: Tensor) -> None:
        """Add a normalised block, with its image and its product with D G D."""
        self.a.append(a)
        self.b.append(b)
        self.products.append(product)
        self.projected.append(self.coefficients(product))
        self.metric.append(self.coefficients(b))

    def extend(self, a: Tensor, b: Tensor) -> None:
        """Normalise a block and add it. Directions made of rounding errors stay short, and do no harm."""
        gram, rounding = a @ b.mT, self.pencil.rounding
        lengths = torch.linalg.vector_norm(b, dim=-1).square()
        diagonal(gram).add_(10 * rounding * (lengths + 1000 * rounding))
        mixing = triangular_inverse(cholesky(gram))
        a = mixing @ a
        self.append(a, mixing @ b, self.pencil.apply(a))

    def next_image(self) -> Tensor:
        """The image of the next Lanczos block."""
        return _combine(-self.projected[-1], self.b, self.products[-1])

    def coefficients(self, image: Tensor) -> Tensor:
        """The inner products of vectors, given by their images, with those of the space."""
        return torch.cat([image @ block.mT for block in self.a], -1)

    def ritz_pairs(self) -> tuple[Tensor, Tensor]:
        """Ritz values (m, q), descending, and their coefficients as rows. Both are NaN after a breakdown."""
        metric = _symmetric(self.metric)
        diagonal(metric).add_(1e-14)
        whiten = triangular_inverse(cholesky(metric))
        projected = whiten @ _symmetric(self.projected) @ whiten.mT
        poison = 0 * projected.sum((-2, -1)).unsqueeze(-1)
        values, vectors = torch.linalg.eigh(projected.nan_to_num_(0, 0, 0).neg_())
        return poison - values, vectors.mT @ whiten

    def tail(self) -> Tensor:
        """The largest Rayleigh quotient in the last block, (m, 1). It bounds that of a residual."""
        return diagonal(self.projected[-1][..., -self.a[-1].shape[-2] :]).amax(-1, keepdim=True)

    def keep(self, index: Tensor) -> None:
        """Drop the problems that are solved."""
        self.pencil = self.pencil[index]
        for blocks in (self.a, self.b, self.products, self.projected, self.metric):
            blocks[:] = [block[index] for block in blocks]


def leading_pairs(
    pencil: Pencil, start: tuple[Tensor, Tensor, Tensor] | Tensor, k: int, tolerance: float, blocks: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The k leading eigenpairs of each pencil.

    Args:
        pencil: The m problems.
        start: The images (m, p, N) of p >= k start vectors; or B-orthonormal vectors, their images and
            their products with D G D. They must have a random part: without one, a small residual can
            belong to the wrong subspace.
        k: The number of pairs.
        tolerance: The error to aim for in the subspace, in radians.
        blocks: How many blocks to build before the first look at the residual.

    Returns:
        B-orthonormal eigenvectors (m, k, N), eigenvalues (m, k), and which problems converged (m,).
    """
    space = _Space(pencil)
    if isinstance(start, Tensor):
        space.extend(pencil.solve(start), start)
    else:
        space.append(*start)
    for _ in range(blocks - 1):
        image = space.next_image()
        space.extend(pencil.solve(image), image)
    result = _Results(pencil, k)
    values = pencil.scale.new_empty(len(pencil.scale), k)
    while True:
        ritz, rows = space.ritz_pairs()
        top, rows = ritz[:, :k], rows[:, :k]
        image = _combine(-top.unsqueeze(-1) * rows, space.b, _combine(rows, space.products))
        residual = space.pencil.solve(image)
        # Adding the residual is a free power step, which shrinks the error by tail / lambda.
        values[result.open] = top
        vectors = _combine(rows, space.a, residual / top.unsqueeze(-1))
        shrink = (space.tail() / top).clamp(1e-4, 1)
        error = (_norm(residual, image) * shrink + pencil.rounding) / (top - ritz[:, k : k + 1])
        allowed = tolerance + 30 * pencil.rounding / top[:, -1]
        solved = (error.amax(-1) <= allowed) & (allowed > 0) & (allowed < 1e-2)
        if not result.advance(space, vectors, solved, residual, image):
            return result.vectors, values, result.converged


def shifted_solve(
    pencil: Pencil, values: Tensor, locked: tuple[Tensor, Tensor], rhs: Tensor, tolerance: float, blocks: int
) -> tuple[Tensor, Tensor]:
    """Solve (lambda_j B - D G D) z_j = rhs_j away from the leading eigenvectors, for each of the k.

    Args:
        pencil: The m problems.
        values: The leading eigenvalues, (m, k).
        locked: Their eigenvectors and those vectors' images, each (m, k, N).
        rhs: Right-hand sides (m, k, N), orthogonal to the eigenvectors.
        tolerance: The relative error to aim for.
        blocks: How many blocks to build before the first look at the residual.

    Returns:
        The solutions (m, k, N), and which problems converged (m,).
    """
    size = torch.linalg.vector_norm(rhs, dim=-1, keepdim=True).clamp_min(1e-150)
    rhs = rhs / size
    space, result = _Space(pencil), _Results(pencil, values.shape[-1])

    def deflated(image: Tensor) -> tuple[Tensor, Tensor]:
        a, b = (part if len(result.open) == len(part) else part[result.open] for part in locked)
        image = torch.baddbmm(image, image @ a.mT, b, alpha=-1)
        return space.pencil.solve(image), image

    first = deflated(rhs)
    lengths = _norm(*first)
    space.extend(*first)
    for _ in range(blocks - 1):
        space.extend(*deflated(space.next_image()))
    while True:
        top, wanted = values[result.open], rhs[result.open]
        ritz, rows = space.ritz_pairs()
        rows = (space.coefficients(wanted) @ rows.mT * inverse_gaps(ritz, top).mT) @ rows
        residual, image = deflated(
            _combine(-top.unsqueeze(-1) * rows, space.b, _combine(rows, space.products, wanted))
        )
        vectors = _combine(rows, space.a, residual / top.unsqueeze(-1))
        error = _norm(residual, image) * (space.tail() / top).clamp(1e-4, 1)
        allowed = (tolerance + 30 * pencil.rounding / top[:, -1:]) * lengths[result.open]
        solved = (error <= allowed).all(-1) & ritz[:, 0].isfinite()
        if not result.advance(space, vectors, solved, residual, image):
            return result.vectors * size, result.converged


class _Results:
    """Collects the problems as they converge, each at its own step."""

    def __init__(self, pencil: Pencil, k: int) -> None:
        m, _, size = pencil.scale.shape
        self.vectors = pencil.scale.new_empty(m, k, size)
        self.converged = pencil.scale.new_zeros(m, dtype=torch.bool)
        self.open = torch.arange(m, device=pencil.scale.device)

    def advance(self, space: _Space, vectors: Tensor, solved: Tensor, a: Tensor, b: Tensor) -> bool:
        """Record the state, add the residuals (a, b) of the open problems, and say whether any are open."""
        if len(self.open) == len(self.vectors):
            self.vectors, self.converged = vectors, solved
        else:
            self.vectors[self.open], self.converged[self.open] = vectors, solved
        unsolved = solved.logical_not().nonzero().flatten()  # The one transfer to the host in a step.
        if len(unsolved) == 0 or len(space.a) >= MOST_BLOCKS:
            return False
        if len(unsolved) < len(solved):
            space.keep(unsolved)
            self.open, a, b = self.open[unsolved], a[unsolved], b[unsolved]
        space.extend(a, b)
        return True


def _norm(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b).abs().sqrt()


def _combine(rows: Tensor, blocks: list[Tensor], base: Tensor | None = None) -> Tensor:
    """base + rows @ (the blocks, one above another)."""
    parts = rows.split([block.shape[-2] for block in blocks], dim=-1)
    total = parts[0] @ blocks[0] if base is None else torch.baddbmm(base, parts[0], blocks[0])
    for part, block in zip(parts[1:], blocks[1:], strict=True):
        total.baddbmm_(part, block)
    return total


def _symmetric(block_rows: list[Tensor]) -> Tensor:
    """The symmetric matrix with the given block rows as its lower triangle."""
    size = block_rows[-1].shape[-1]
    padded = [torch.nn.functional.pad(row, (0, size - row.shape[-1])) for row in block_rows]
    lower = torch.cat(padded, -2).tril_()
    return lower + lower.mT.triu(1)
