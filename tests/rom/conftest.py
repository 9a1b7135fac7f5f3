import numpy as np
import pytest
import scipy.sparse
import torch

from gps_torch import rom

N = 12


class Toy:
    """A dissipative system with two inputs and three outputs, in which every matrix has a parameter."""

    def __init__(self):
        rng = np.random.default_rng(0)
        skew = rng.standard_normal((N, N))
        self.A0, self.A1 = -np.diag(np.arange(1.0, N + 1)), (skew - skew.T) / 2
        self.E1 = np.diag(rng.random(N))
        self.B0, self.B1 = rng.standard_normal((2, N, 2))
        self.C0, self.C1 = rng.standard_normal((2, 3, N))
        self.system = rom.ParametricSystem(
            A=[scipy.sparse.csr_matrix(self.A0), (lambda p: p[0] * p[1], self.A1)],
            B=[self.B0, (lambda p: p[1].sin(), self.B1)],
            C=[(2.0, self.C0), (lambda p: p[0], torch.from_numpy(self.C1))],
            E=[np.eye(N), (lambda p: p[0] ** 2, self.E1)],
            d=2,
        )
        self.x = torch.from_numpy(rng.random((4, 2)))
        self.V, self.W = np.linalg.qr(np.eye(N, 3) + 0.1 * rng.standard_normal((2, 4, N, 3)))[0]

    def dense(self, point):
        a, b = map(float, point)
        E, A = np.eye(N) + a**2 * self.E1, self.A0 + a * b * self.A1
        return E, A, self.B0 + np.sin(b) * self.B1, 2 * self.C0 + a * self.C1

    def gain(self, point, s, V, W=None):
        """The projected system's transfer function, written out."""
        (E, A, B, C), W = self.dense(point), V if W is None else W
        return C @ V @ np.linalg.solve(W.T @ (s * E - A) @ V, W.T @ B)

    @property
    def not_affine(self):
        return rom.ParametricSystem(*(lambda p, j=j: self.dense(p)[j] for j in (1, 2, 3, 0)))


@pytest.fixture(scope="session")
def toy():
    return Toy()
