"""The GPyTorch models, and the distributions that they return."""

from gps_torch.models.core.base import Model
from gps_torch.models.core.subspace import SubspaceModel
from gps_torch.models.latent.model import LatentSubspaceGP
from gps_torch.models.macg.exact import SubspaceGP
from gps_torch.models.macg.local import LocalSubspaceGP
from gps_torch.models.macg.posterior import SubspacePosterior
from gps_torch.models.macg.weighted import WeightedSubspaceGP
from gps_torch.models.snapshot.model import SnapshotGP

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
