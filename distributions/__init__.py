"""Pyro distributions of subspaces and of subspace-valued functions.

A basis (n, k) represents a subspace. Densities are relative to the uniform distribution, and depend on
the subspace alone.
"""

from gps_torch.distributions.base import SubspaceDistribution
from gps_torch.distributions.latent import LatentSubspaceProcess
from gps_torch.distributions.macg import MACG
from gps_torch.distributions.paths import PosteriorSubspaceProcess
from gps_torch.distributions.perturbed import PerturbedSubspace, PerturbedSubspaceProcess
from gps_torch.distributions.reparam import SubspaceReparam
from gps_torch.distributions.sequential import SequentialSubspaceProcess
from gps_torch.distributions.support import grassmannian
from gps_torch.distributions.uniform import GrassmannUniform

__all__ = [
    "MACG",
    "GrassmannUniform",
    "LatentSubspaceProcess",
    "PerturbedSubspace",
    "PerturbedSubspaceProcess",
    "PosteriorSubspaceProcess",
    "SequentialSubspaceProcess",
    "SubspaceDistribution",
    "SubspaceReparam",
    "grassmannian",
]
