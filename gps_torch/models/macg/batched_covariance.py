"""Test points with batch dimensions."""

from collections.abc import Callable

import torch
from torch import Tensor

from gps_torch.distributions.covariance import Covariance
from gps_torch.models.macg.covariance import PredictiveCovariance


class BatchedCovariance(Covariance):
    """The covariances at m test points, arranged in a batch shape of m entries."""

    def __init__(self, flat: PredictiveCovariance, shape: torch.Size) -> None:
        self.flat, self.noise, self.moves, self.caveat = flat, flat.noise.view(shape), flat.moves, flat.caveat
        self.n, self.sources, self.highest_rank = flat.n, flat.sources, flat.highest_rank
        self.basis, self.width = flat.basis, flat.width

    @property
    def leading(self) -> tuple[Tensor, Tensor]:
        return self._pair(self.flat.leading)

    def top_coordinates(self, t: int) -> tuple[Tensor, Tensor]:
        return self._pair(self.flat.top_coordinates(t))

    def variances(self) -> Tensor:
        return self._arranged(self.flat.variances())

    def full_factor(self) -> Tensor:
        return self._arranged(self.flat.full_factor())

    def signal(self, z: Tensor) -> Tensor:
        return self._through(self.flat.signal, z)

    def root_times(self, z: Tensor) -> Tensor:
        return self._through(self.flat.root_times, z)

    def log_density(self, bases: Tensor) -> Tensor:
        return self._through(self.flat.log_density, bases)

    def _arranged(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(*self.noise.shape, *tensor.shape[1:])

    def _pair(self, pair: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        return self._arranged(pair[0]), self._arranged(pair[1])

    def _through(self, function: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
        """Apply a function of matrices (..., m, p, k). Axes along which the batch is broadcast go first."""
        full = torch.broadcast_shapes(matrices.shape[:-2], self.noise.shape)
        own = [
            axis for axis in range(len(full)) if (*[1] * len(full), *self.noise.shape)[axis - len(full)] > 1
        ]
        last = list(range(len(full) - len(own), len(full)))
        moved = matrices.expand(*full, -1, -1).movedim(own, last)
        result = function(moved.reshape(-1, self.noise.numel(), *moved.shape[-2:]))
        return result.reshape(*moved.shape[:-2], *result.shape[2:]).movedim(last, own)
