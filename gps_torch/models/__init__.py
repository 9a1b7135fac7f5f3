"""The GPyTorch models, and the distributions that they return."""

from gps_torch.models.base import Model
from gps_torch.models.exact import SubspaceGP
from gps_torch.models.latent import LatentSubspaceGP
from gps_torch.models.local import LocalSubspaceGP
from gps_torch.models.posterior import SubspacePosterior
from gps_torch.models.snapshot import SnapshotGP
from gps_torch.models.subspace import SubspaceModel
from gps_torch.models.weighted import WeightedSubspaceGP

__all__ = [
    "LatentSubspaceGP",
    "LocalSubspaceGP",
    "Model",
    "SnapshotGP",
    "SubspaceGP",
    "SubspaceModel",
    "SubspacePosterior",
    "WeightedSubspaceGP",
]
