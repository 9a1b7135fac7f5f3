"""A batch of pencils (D G D, B) that share G and B, and what the iterative solvers share.

Vectors are rows, shape (m, p, N), so that a step is two matrix products for the whole batch. A
vector a is kept with its image b = B a, which gives B's inner product without B itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import diagonal, triangular_inverse
from gps_torch.solver import tuning


@dataclass(frozen=True)
class Pencil:
    """The eigenproblems D G D a = lambda B a, one for each diagonal matrix D.

    Attributes:
        factors: One or two matrices whose product is G, shape (N, N).
        inverse: B^-1, shape (N, N).
        rounding: A bound on the absolute error of a product with B^-1, for a vector of length one.
        scale: The diagonals of D, at most 1 in size, shape (m, 1, N).
        downdate: W, shape (m, k, N), if problem i has B^-1 - W_i'W_i in place of B^-1.
    """

    factors: tuple[Tensor, ...]
    inverse: Tensor
    rounding: Tensor
    scale: Tensor
    downdate: Tensor | None = None

    def map_gram(self, combine_rows: Callable[[Tensor], Tensor]) -> Tensor:
        """What a function that picks or combines the rows of a matrix gives for G."""
        first, *rest = self.factors
        return reduce(torch.matmul, rest, combine_rows(first))

    def apply(self, a: Tensor) -> Tensor:
        """D G D a."""
        return self.map_gram(lambda gram: (a * self.scale) @ gram).mul_(self.scale)

    def solve(self, b: Tensor) -> Tensor:
        """B^-1 b."""
        a = b @ self.inverse
        return a if self.downdate is None else a.baddbmm_(b.bmm(self.downdate.mT), self.downdate, alpha=-1)

    def __getitem__(self, index: Tensor | slice) -> Self:
        downdate = None if self.downdate is None else self.downdate[index]
        return replace(self, scale=self.scale[index], downdate=downdate)


def whitening(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse Cholesky factors of a batch of matrices, and which of them have one."""
    tril, info = torch.linalg.cholesky_ex(gram)
    return triangular_inverse(tril), info == 0


def orthonormal_rows(b: Tensor) -> Tensor:
    """Nearly orthonormal rows with the same span. Those that are made of rounding errors stay short."""
    gram, limits = b.bmm(b.mT), torch.finfo(b.dtype)
    diagonal(gram).mul_(1 + 2 * b.shape[-2] * limits.eps).add_(limits.eps**3)
    return triangular_inverse(torch.linalg.cholesky_ex(gram).L).bmm(b)


def allowed_errors(values: Tensor, k: int, rounding: Tensor, tolerance: float) -> Tensor:
    """The errors (m, k) at which to stop, given descending Ritz values; negative where none will do."""
    top = values[:, :k].double().clamp_min(tuning.TINY)
    floor = rounding / top
    aim = (tolerance + tuning.ROUNDING_MARGIN * floor[:, -1:]).clamp_max_(tuning.COARSEST)
    return aim * (1 - values[:, k : k + 1].abs() / top) - floor
