"""The paper's three algorithms in SciPy: the side that gps-torch is timed against."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, cho_factor, cho_solve, cholesky, qr, solve_triangular, svdvals
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist

Matrix = NDArray[np.float64]


class PaperGPS:
    """GPS with a squared-exponential kernel, for orthonormal bases (l, n, k) at points (l, d).

    A test point or a fold takes one Cholesky factor, one triangular solve and one ``eigsh``.
    """

    def __init__(self, points: Matrix, bases: Matrix, lengthscale: float) -> None:
        self.points, self.lengthscale = points, lengthscale
        self.l, _, self.k = bases.shape
        self.global_basis, self.coordinates = qr(np.hstack(list(bases)), mode="economic", check_finite=False)
        self.gram = (self.coordinates.T @ self.coordinates).reshape(self.l, self.k, self.l * self.k)

    def mean_coordinates(self, test_x: Matrix) -> Matrix:
        """The mean subspaces in the global basis, shape (m, r, k)."""
        inverse = self._correlation_inverse()
        weights = self._correlation(test_x) @ inverse
        return np.stack([self._top(self.gram, inverse / np.outer(v, v), self.coordinates) for v in weights])

    def loocv_error(self) -> float:
        """The sum of the squared leave-one-out distances."""
        inverse = self._correlation_inverse()
        total = 0.0
        for i in range(self.l):
            others = np.arange(self.l) != i
            columns = np.repeat(others, self.k)
            row = inverse[i, others]
            scales = inverse[np.ix_(others, others)] * inverse[i, i] / np.outer(row, row) - 1
            mean = self._top(self.gram[others].compress(columns, 2), scales, self.coordinates[:, columns])
            cosines = svdvals(self.coordinates[:, ~columns].T @ mean)
            total += np.sum(np.arccos(np.minimum(cosines, 1)) ** 2)
        return total

    def _correlation(self, test_x: Matrix) -> Matrix:
        return np.exp(-cdist(test_x, self.points, "sqeuclidean") / (2 * self.lengthscale**2))

    def _correlation_inverse(self) -> Matrix:
        return cho_solve(cho_factor(self._correlation(self.points)), np.eye(self.l))

    def _top(self, gram: Matrix, scales: Matrix, coordinates: Matrix) -> Matrix:
        """The top-k eigenvectors of C Pi^-1 C', where Pi is the Gram matrix with scaled blocks."""
        size = coordinates.shape[1]
        pi = (gram * np.repeat(scales, self.k, axis=1)[:, None, :]).reshape(size, size)
        # The transposes are Fortran-ordered views, which LAPACK takes without a copy.
        tril = cholesky(pi.T, lower=True, overwrite_a=True, check_finite=False)
        root = solve_triangular(tril, coordinates.T, lower=True, check_finite=False)
        upper = blas.dsyrk(1.0, root, trans=1)
        signal = LinearOperator(upper.shape, lambda x: blas.dsymv(1.0, upper, x), dtype=np.float64)
        return eigsh(signal, self.k, v0=np.ones(len(upper)), tol=1e-10)[1][:, ::-1]
