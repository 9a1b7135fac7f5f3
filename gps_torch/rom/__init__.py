"""Parametric reduced-order models of linear systems E x' = A x + B u, y = C x."""

from gps_torch.rom.greedy_training import GreedyResult, GreedyStep, greedy
from gps_torch.rom.parametric import OutputBands, ParametricROM, Predictor
from gps_torch.rom.projection import project
from gps_torch.rom.pymor.h2 import IRKAResult, h2_error, irka
from gps_torch.rom.pymor.models import from_pymor, to_pymor
from gps_torch.rom.reduced_models import ReducedModels, Response
from gps_torch.rom.solution import Solution, ToleranceWarning
from gps_torch.rom.system import ParametricSystem, SystemMatrices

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
