"""Parametric reduced-order models of linear systems."""

from gps_torch.rom.bridge import from_pymor, h2_error, irka, to_pymor
from gps_torch.rom.projection import project
from gps_torch.rom.reduced import ReducedModels
from gps_torch.rom.system import ParametricSystem

__all__ = ["ParametricSystem", "ReducedModels", "from_pymor", "h2_error", "irka", "project", "to_pymor"]
