"""A model's predictive covariances, Q F F' Q' + noise I, with F made a few test points at a time."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gps_torch.distributions.covariance import Covariance, low_rank_log_density
from gps_torch.distributions.radius import default_draws, radius
from gps_torch.grassmann import angles_between
from gps_torch.inputs import check_dense_size, check_memory
from gps_torch.linalg.autograd import tracked
from gps_torch.linalg.dense import map_chunks
from gps_torch.linalg.spectral import top_eigenpairs
from gps_torch.storage.basis import GlobalBasis


class PredictiveCovariance(Covariance):
    """The covariances at m test points. A subclass gives the factor; F is ``size`` times that.

    Args:
        basis: Q, shape (n, r).
        k: The dimension of the subspaces.
        width: The number p of columns of F.
        noise: Shape (m,).
        size: Shape (m,). It is kept separate so that the mean survives where the signal underflows.

    Attributes:
        concentration: kappa, the factor on the k leading eigenvalues of F F'.
        caveat: What a user who asks for a radius must be told, if anything.
    """

    concentration, caveat = 1.0, ""

    def __init__(self, basis: GlobalBasis, k: int, width: int, noise: Tensor, size: Tensor) -> None:
        self.basis, self.k, self.width, self.noise, self.size = basis, k, width, noise, size
        self.n, self.highest_rank, self.sources = basis.n, basis.rank, basis.n + width
        # What is computed on demand has a gradient if the model was called with gradients on.
        self._differentiable = torch.is_grad_enabled() and tracked(noise)

    @abstractmethod
    def factor(self, indices: Tensor) -> Tensor:
        """The factor (c, r, p) at the test points with these indices, before ``size`` and concentration."""

    def factor_times(self, z: Tensor) -> Tensor:
        """Each test point's factor times its z (..., m, p, k), shape (..., m, r, k)."""
        return self._map(lambda indices: self.factor(indices) @ self._pick(z, indices), -3)

    def solve_leading(self) -> tuple[Tensor, Tensor]:
        """The k leading eigenpairs of the factor's square."""
        return self.dense_top(self.k)

    @cached_property
    def leading(self) -> tuple[Tensor, Tensor]:
        """:meth:`solve_leading`, computed once."""
        shape = (len(self.noise), self.basis.rank, self.k)
        check_memory(shape, "The means", "Pass fewer test points.", self.noise.device)
        with torch.set_grad_enabled(self._differentiable):
            return self.solve_leading()

    def dense_top(self, t: int, indices: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """t leading eigenpairs of the factor's square, by SVD, at some or all test points."""

        def joined(part: Tensor) -> Tensor:
            vectors, values = top_eigenpairs(self.factor(part), t)
            return torch.cat([vectors, values.unsqueeze(-2)], -2)

        both = self._map(joined, 0, indices)
        return both[:, :-1], both[:, -1]

    def top_coordinates(self, t: int) -> tuple[Tensor, Tensor]:
        """:meth:`top`, with the eigenvectors (m, r, t) in coordinates."""
        vectors, values = self.leading if t <= self.k else self.dense_top(t)
        return vectors[..., :t], self._scaled(values[..., :t])

    def variances(self) -> Tensor:
        return self._scaled(self._spectrum)

    def signal(self, z: Tensor) -> Tensor:
        """F z, for z (..., m, p, k)."""
        return self._calibrated(self.factor_times(z))

    def root_times(self, z: Tensor) -> Tensor:
        error = self.noise.sqrt()[:, None, None] * z[..., : self.n, :]
        return error + self.basis.lift(self.signal(z[..., self.n :, :]))

    def log_density(self, bases: Tensor) -> Tensor:
        inside, outside = self.basis.split(bases)
        if outside is not None and not tracked(outside):
            outside = torch.linalg.qr(outside, mode="r").R
        return self.log_density_in_coordinates(inside, outside)

    def log_density_in_coordinates(self, inside: Tensor, outside: Tensor | None = None) -> Tensor:
        """:meth:`log_density` of bases given by their parts inside Q and outside it."""

        def density(indices: Tensor) -> Tensor:
            factor = self._calibrated(self.factor(indices), indices)
            rest = None if outside is None else self._pick(outside, indices)
            part = self._pick(inside, indices)
            return low_rank_log_density(factor, self.noise[indices], part, self.n, rest)

        return self._map(density, -1)

    def full_factor(self) -> Tensor:
        self.basis.require_memory("The covariance's factor")
        check_dense_size(
            (len(self.noise), self.n, self.width), "The covariance's factor", "Use principal_components(t)."
        )
        return self.basis.lift(self._calibrated(self._map(self.factor, 0)))

    @cached_property
    def _spectrum(self) -> Tensor:
        with torch.set_grad_enabled(self.moves):
            return self._map(lambda indices: torch.linalg.svdvals(self.factor(indices)).square(), 0)

    def _scaled(self, values: Tensor) -> Tensor:
        values = values * self.size.square().unsqueeze(-1)
        return torch.cat([self.concentration * values[:, : self.k], values[:, self.k :]], -1)

    def _calibrated(self, columns: Tensor, indices: Tensor | slice = slice(None)) -> Tensor:
        """Apply the size, and stretch along the mean. This form stays smooth where eigenvalues tie."""
        if self.concentration != 1:
            mean = self.leading[0][indices]
            columns = columns + (self.concentration**0.5 - 1) * mean @ (mean.mT @ columns)
        return columns * self.size[indices, None, None]

    def _pick(self, matrices: Tensor, indices: Tensor) -> Tensor:
        """The matrices of some test points, unless one side is broadcast against the other."""
        shared = matrices.dim() < 3 or 1 in (matrices.shape[-3], len(self.noise))
        return matrices if shared else matrices[..., indices, :, :]

    def _map(self, function: Callable[[Tensor], Tensor], axis: int, indices: Tensor | None = None) -> Tensor:
        """Apply a function to chunks of test point indices, which bounds the memory that it takes."""
        if indices is None:
            indices = torch.arange(len(self.noise), device=self.noise.device)
        return map_chunks(function, indices, self.width * (self.width + self.basis.rank), axis)


@dataclass(frozen=True)
class Folds:
    """Training subspaces, each beside its prediction from the others. Nothing here grows with n.

    Attributes:
        covariance: The predictions.
        held_out: The subspaces left out, in the same coordinates, shape (folds, r, k).
    """

    covariance: PredictiveCovariance
    held_out: Tensor

    def angles(self) -> Tensor:
        """The principal angles between each subspace and its predicted mean, shape (folds, k)."""
        return angles_between(self.held_out, self.covariance.leading[0])

    def errors(self) -> Tensor:
        """The distance between each subspace and its predicted mean, shape (folds,)."""
        return torch.linalg.vector_norm(self.angles(), dim=-1)

    def median_radii(self, concentration: float) -> Tensor:
        """Those that the predictions would have at a concentration, shape (folds,)."""
        n, k = self.covariance.n, self.covariance.k
        noise, variances = self.covariance.noise, self.covariance.variances()
        scaled = torch.cat([concentration * variances[:, :k], variances[:, k:]], -1)
        return radius(scaled, noise, n, k, noise.new_full((), 0.5), default_draws(k) // 5)

    def log_density(self) -> Tensor:
        """The predictive log-density of each subspace, shape (folds,)."""
        return self.covariance.log_density_in_coordinates(self.held_out)
