"""Predictions averaged over hyperparameters."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions.constraints import Constraint

from gps_torch.distributions import grassmannian
from gps_torch.distributions.base import as_levels
from gps_torch.distributions.radius import default_draws
from gps_torch.grassmann import angles_between, distance
from gps_torch.inputs import MOST_DRAWS, Array, check_count, check_memory
from gps_torch.linalg.autograd import transformed
from gps_torch.linalg.dense import chunks, orthonormal_factor
from gps_torch.linalg.spectral import top_eigenpairs


class PosteriorMixture(TorchDistribution):
    """An equal mixture of one model's predictions at the same m test points, with batch shape (m,).

    Args:
        components: The predictions, one for each draw of the hyperparameters. Beyond a distribution's
            members they offer ``mean_coordinates``, ``basis`` and ``compact_draws``.
    """

    arg_constraints: ClassVar[dict[str, Constraint]] = {}
    support = grassmannian

    def __init__(self, components: Sequence[Any]) -> None:
        self.components = list(components)
        first = self.components[0]
        self.n, self.k = first.n, first.k
        super().__init__(first.batch_shape, first.event_shape, validate_args=False)

    def __repr__(self) -> str:
        shapes = f"batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)}"
        return f"{type(self).__name__}({len(self.components)} components, {shapes})"

    @cached_property
    def mean_coordinates(self) -> Tensor:
        """The subspace nearest to the average projector of the components' means, shape (m, r, k)."""
        return top_eigenpairs(torch.cat([part.mean_coordinates for part in self.components], -1), self.k)[0]

    @property
    def mean(self) -> Tensor:
        """That subspace in full, shape (m, n, k)."""
        return self.components[0].basis.lift(self.mean_coordinates)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws ``(*sample_shape, m, n, k)``. Each uses the same hyperparameters at all test points."""
        like = self.components[0].mean_coordinates
        shape = self._extended_shape(torch.Size(sample_shape))
        check_memory(shape, "The draws", "Ask for fewer.", like.device)
        chosen = torch.randint(len(self.components), tuple(sample_shape), device=like.device)
        draws = like.new_empty(shape)
        for i in chosen.unique().tolist():
            draws[chosen == i] = self.components[i].sample((int((chosen == i).sum()),))
        return draws

    def log_prob(self, value: Array) -> Tensor:
        """The logarithm of the components' average density at ``value`` (..., n, k)."""
        densities = torch.stack([part.log_prob(value) for part in self.components])
        return densities.logsumexp(0) - math.log(len(densities))

    def radius(self, level: Array = 0.9, *, draws: int | None = None) -> Tensor:
        """As ``MACG.radius``, about :attr:`mean`: repeatable, and at a cost free of n."""
        levels, distances = as_levels(level), self._distances(draws)
        return distances.quantile(levels.to(distances), dim=0)

    @property
    def variance(self) -> Tensor:
        """The expected squared geodesic distance from :attr:`mean`, shape (m,)."""
        return self._distances(None).square().mean(0)

    def credible_level(self, bases: Array, *, draws: int | None = None) -> Tensor:
        """The probability of the smallest ball about the mean that contains ``bases`` (..., n, k)."""
        reached, sample = distance(self.mean, bases), self._distances(draws).flatten(1).mT.sort(-1).values
        rows = reached.reshape(-1, len(sample)).mT
        below = torch.searchsorted(sample.contiguous(), rows.contiguous())
        return below.mT.reshape(reached.shape).to(reached.dtype) / sample.shape[-1]

    @torch.no_grad()
    def _distances(self, draws: int | None) -> Tensor:
        """From draws to the mean, shape (draws, m), with the rows outside the global basis reduced to k."""
        # The distances have a heavy tail at any k, so upper quantiles need a thousand draws or more.
        default = max(1000, default_draws(self.k) // 5)
        draws = default if draws is None else check_count(draws, "draws", 2, MOST_DRAWS)
        generator = np.random.default_rng(0)
        m, (r, k) = self.batch_shape.numel(), self.mean_coordinates.shape[-2:]
        check_memory((draws, m), "The distances", "Use fewer draws or test points.", copies=4)
        if transformed(self.mean_coordinates):
            raise NotImplementedError(
                "A mixture's radii have no forward-mode, torch.func or vmap rule; use a component's."
            )
        mean = torch.nn.functional.pad(self.mean_coordinates, (0, 0, 0, min(k, self.n - r)))
        distances = []
        for component in self.components:
            for part in chunks(math.ceil(draws / len(self.components)), m * r * k, mean.device):
                drawn = orthonormal_factor(component.compact_draws(generator, part.stop - part.start))
                distances.append(torch.linalg.vector_norm(angles_between(mean, drawn), dim=-1))
        return torch.cat(distances)
