"""Parametric reduced-order models of linear systems E x' = A x + B u, y = C x."""

from gps_torch.rom.parametric import OutputBands, ParametricROM, Predictor
from gps_torch.rom.projection import project
from gps_torch.rom.pymor_models import IRKAResult, from_pymor, h2_error, irka, to_pymor
from gps_torch.rom.reduced import ReducedModels, Response
from gps_torch.rom.system import ParametricSystem, SystemMatrices

__all__ = [
    "IRKAResult",
    "OutputBands",
    "ParametricROM",
    "ParametricSystem",
    "Predictor",
    "ReducedModels",
    "Response",
    "SystemMatrices",
    "from_pymor",
    "h2_error",
    "irka",
    "project",
    "to_pymor",
]
