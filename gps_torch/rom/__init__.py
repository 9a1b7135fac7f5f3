"""Parametric reduced-order models of linear systems."""

from gps_torch.rom.system import ParametricSystem

__all__ = ["ParametricSystem"]
