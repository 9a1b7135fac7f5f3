"""The training coordinates C and their Gram matrix G, in the forms that make products with them cheap."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import fixed_normals, in_float32, side_by_side

PANEL_ROWS = 200
"""C is cut into panels of at least this many rows. More panels skip more zeros, but take more calls."""

SMALLEST_COMPRESSED = 1000
"""No short root is sought below this k l, where the rank of G is seldom a small part of its size."""


@dataclass(frozen=True, eq=False)
class Columns:
    """The coordinates of the distinct training bases side by side. No hyperparameter enters here.

    Attributes:
        matrix: C, shape (r, kl).
        gram: G = C'C, shape (kl, kl).
        k: The number of columns of one basis.
        panels: The rows of C in groups, each without its leading zeros. C is triangular after a QR.
        root: F in float32, with F'F = G to that precision, if there is one of at most k l / 4 rows.
    """

    matrix: Tensor
    gram: Tensor
    k: int
    panels: tuple[Tensor, ...]
    root: Tensor | None

    @classmethod
    def of(cls, blocks: Tensor) -> Self:
        """From the blocks (l, r, k)."""
        matrix = side_by_side(blocks).contiguous()
        return cls(matrix, matrix.mT @ matrix, blocks.shape[-1], _panels(matrix), _short_root(matrix))

    def combine(self, rows: Tensor) -> Tensor:
        """C a for each row a, shape (..., kl) to (..., r)."""
        return torch.cat([rows[..., -panel.shape[-1] :] @ panel.mT for panel in self.panels], -1)


def _panels(matrix: Tensor) -> tuple[Tensor, ...]:
    if len(matrix) < 2 * PANEL_ROWS:
        return (matrix,)
    groups = matrix.tensor_split(len(matrix) // PANEL_ROWS)
    return tuple(group[:, int(group.ne(0).any(0).int().argmax()) :] for group in groups)


def _short_root(matrix: Tensor) -> Tensor | None:
    """Project C on a sketch of its range. Many bases of one smooth family share few directions."""
    size, negligible = matrix.shape[-1], torch.finfo(torch.float32).eps / 4
    if size < SMALLEST_COMPRESSED:
        return None
    root = torch.linalg.qr(matrix @ fixed_normals(size // 4, size, matrix.device).mT).Q.mT @ matrix
    # G - F'F is positive semi-definite, so its trace bounds its norm.
    if matrix.square().sum() - root.square().sum() > negligible:
        return None
    values, vectors = torch.linalg.eigh(root @ root.mT)
    return in_float32(vectors[:, values > negligible].mT @ root)
