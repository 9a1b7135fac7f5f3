"""Gaussian process subspace regression for PyTorch, GPyTorch and Pyro."""

from contextlib import suppress
from importlib import metadata

from gps_torch import baselines, bayes, criteria, distributions, grassmann, kernels, plots, rom
from gps_torch.analysis import propagate, sensitivity, validate
from gps_torch.calibration import calibrate
from gps_torch.comparison import compare_criteria
from gps_torch.fitting import BoundWarning, fit
from gps_torch.models import (
    LatentSubspaceGP,
    LocalSubspaceGP,
    SnapshotGP,
    SubspaceGP,
    SubspaceModel,
    WeightedSubspaceGP,
)
from gps_torch.saving import FormatError, load, moved, save
from gps_torch.selection import select_next
from gps_torch.snapshots import from_snapshots, pod

moved.link()
__version__ = "unknown"  # A checkout that is not installed has no metadata.
with suppress(metadata.PackageNotFoundError):
    __version__ = metadata.version("gps-torch")

__all__ = [
    "BoundWarning",
    "FormatError",
    "LatentSubspaceGP",
    "LocalSubspaceGP",
    "SnapshotGP",
    "SubspaceGP",
    "SubspaceModel",
    "WeightedSubspaceGP",
    "baselines",
    "bayes",
    "calibrate",
    "compare_criteria",
    "criteria",
    "distributions",
    "fit",
    "from_snapshots",
    "grassmann",
    "kernels",
    "load",
    "plots",
    "pod",
    "propagate",
    "rom",
    "save",
    "select_next",
    "sensitivity",
    "validate",
]
