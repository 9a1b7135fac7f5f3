"""Gaussian process subspace regression for PyTorch, GPyTorch and Pyro."""

from gps_torch import criteria, distributions, grassmann
from gps_torch.calibration import calibrate
from gps_torch.fitting import BoundWarning, fit
from gps_torch.models import LocalSubspaceGP, SubspaceGP, SubspaceModel
from gps_torch.selection import select_next

__all__ = [
    "BoundWarning",
    "LocalSubspaceGP",
    "SubspaceGP",
    "SubspaceModel",
    "calibrate",
    "criteria",
    "distributions",
    "fit",
    "grassmann",
    "select_next",
]
