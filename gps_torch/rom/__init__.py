"""Parametric reduced-order models of linear systems E x' = A x + B u, y = C x."""

from gps_torch.rom.h2 import IRKAResult, h2_error, irka
from gps_torch.rom.parametric import OutputBands, ParametricROM, Predictor
from gps_torch.rom.projection import project
from gps_torch.rom.pymor_models import from_pymor, to_pymor
from gps_torch.rom.reduced import ReducedModels, Response
from gps_torch.rom.solution import Solution, ToleranceWarning
from gps_torch.rom.system import ParametricSystem, SystemMatrices
from gps_torch.rom.training import GreedyResult, GreedyStep, greedy

__all__ = [
    "GreedyResult",
    "GreedyStep",
    "IRKAResult",
    "OutputBands",
    "ParametricROM",
    "ParametricSystem",
    "Predictor",
    "ReducedModels",
    "Response",
    "Solution",
    "SystemMatrices",
    "ToleranceWarning",
    "from_pymor",
    "greedy",
    "h2_error",
    "irka",
    "project",
    "to_pymor",
]
