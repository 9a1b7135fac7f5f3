"""Growing a global basis by one snapshot matrix at a time."""

import tempfile
import weakref

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from gps_torch.storage.scales import RESOLUTION


def weighted(product: csr_array | None, columns: Tensor) -> Tensor:
    """M times columns (n, p) that are on the CPU."""
    return columns if product is None else torch.from_numpy(product @ columns.numpy())


def orthonormalised(columns: Tensor, product: csr_array | None) -> tuple[Tensor, Tensor]:
    """U and R, where U R is ``columns`` (n, p), U' M U = I and R is triangular. They may be dependent."""
    if (nonzero := columns.any(-1)).all():
        basis, triangle = torch.linalg.qr(columns)
    else:  # Rows of zeros stay exactly zero, so that no rounding of a fill value reaches the others.
        part, triangle = torch.linalg.qr(columns[nonzero])
        basis = part.new_zeros(len(columns), part.shape[1]).index_put_((nonzero,), part)
    # After the QR, the Gram matrix is no worse conditioned than M. A second pass restores orthogonality.
    for _ in range(0 if product is None else 2):
        upper, failed = torch.linalg.cholesky_ex(basis.mT @ weighted(product, basis), upper=True)
        if failed:
            raise ValueError(
                "product is not positive definite. Give a mass matrix, with no rows cleared for Dirichlet "
                "nodes, or add one to a stiffness matrix."
            )
        basis = torch.linalg.solve_triangular(upper, basis, upper=True, left=False)
        triangle = upper @ triangle
    return basis, triangle


def count_above(values: Tensor, allowed: Tensor | float) -> Tensor:
    """How many descending singular values (..., q) to keep for a truncation error within ``allowed``."""
    return (values.square().flip(-1).cumsum(-1).sqrt() > allowed).sum(-1)


class GrowingBasis:
    """Columns Q that are orthonormal in the product M, on the CPU. Adding some never copies the others.

    Args:
        n: Their length.
        product: M, or None for the identity.
        on_disk: Whether they lie in an anonymous temporary file, which the system pages in as needed.
    """

    def __init__(self, n: int, product: csr_array | None, on_disk: bool) -> None:
        self.product, self._rows = product, np.empty((0, n))
        self._file = tempfile.TemporaryFile() if on_disk else None  # noqa: SIM115
        if self._file is not None:
            weakref.finalize(self, self._file.close)

    @property
    def matrix(self) -> Tensor:
        """Q, shape (n, r). It outlives this object, but :meth:`append` may move it."""
        return torch.from_numpy(self._rows).mT

    def append(self, columns: Tensor) -> None:
        """Add columns (n, p) that are orthonormal to the others."""
        (rank, n), added = self._rows.shape, columns.mT.numpy()
        if self._file is None:
            self._rows.resize((rank + len(added), n), refcheck=False)
            self._rows[rank:] = added
        elif len(added):
            self._file.write(np.ascontiguousarray(added).data)
            self._file.flush()
            self._rows = np.memmap(self._file, np.float64, "r+", shape=(rank + len(added), n))

    def absorb(
        self, matrix: Tensor, tolerance: float, row_errors: Tensor | None = None
    ) -> tuple[Tensor, float]:
        """Add the fewest columns that represent a matrix (n, t) to a relative tolerance.

        As far as rounding allows, each row's error also stays within ``row_errors`` (n,).
        Returns its coordinates (r, t), and their relative truncation error.
        """
        matrix = torch.empty(matrix.shape[::-1], dtype=torch.float64, device="cpu").mT.copy_(matrix)
        unit = float(max(-matrix.min(), matrix.max())) or 1.0
        matrix /= unit
        inside = self._remove(matrix)
        if self.product is not None:  # Rounding grows with the condition of M.
            inside += self._remove(matrix)
        directions, triangle = orthonormalised(matrix, self.product)
        left, values, right = torch.linalg.svd(triangle, full_matrices=False)
        size = torch.hypot(torch.linalg.vector_norm(inside), torch.linalg.vector_norm(values))
        count = int(count_above(values, tolerance * size))
        if row_errors is not None and count < len(values) and (rows := row_errors.isfinite()).any():
            needed = count_above(directions[rows] @ (left * values), row_errors[rows, None] / unit).max()
            count = max(count, int(min(needed, count_above(values, RESOLUTION * size))))
        count = min(count, len(matrix) - len(inside))
        lost = float(torch.linalg.vector_norm(values[count:]) / size) if size > 0 else 0.0
        if count == 0:
            return unit * inside, lost
        directions, outside = directions @ left[:, :count], values[:count, None] * right[:count]
        # A weak direction has a large relative error, part of which lies inside Q.
        inside += self._remove(directions) @ outside
        directions, triangle = orthonormalised(directions, self.product)
        self.append(directions)
        return unit * torch.cat([inside, triangle @ outside]), lost

    def _remove(self, columns: Tensor) -> Tensor:
        """Subtract from columns (n, p) their projection on Q, and return its coordinates (r, p)."""
        inside = self.matrix.mT @ weighted(self.product, columns)
        columns.addmm_(self.matrix, inside, alpha=-1)
        return inside
