"""Where names of earlier releases have gone, so that their pickles open and their imports work."""

import sys
from importlib import import_module
from pkgutil import resolve_name

MODULES = {
    "extras": "inputs.extras",
    "hyperparameters": "fitting.hyperparameters",
    "jacobian": "models.likelihood",
    "linalg.signal": "solver.leading",
    "mixture": "models.mixture",
    "models.kernel": "models.correlation",
    "models.prior": "models.subspace",
    "models.theorem": "models.exact_covariance",
    "priors": "fitting.priors",
    "rom.bridge": "rom.pymor_models",
} | {f"linalg.{name}": f"solver.{name}" for name in ("columns", "krylov", "pencil", "power")}
NAMES = {
    "models.base:SubspaceModel": "models.subspace:SubspaceModel",
    "models.scalar:ScalarProcess": "models.kriging:Kriging",
    "saving.recipes:_read": "models.attachments:read",
    "saving.recipes:_write": "models.attachments:write",
    "rom.parametric:PointPredictor": "rom.parametric:Predictor",
    "rom.bridge:_Assembled": "rom.pymor_operators:_Assembled",
    "rom.bridge:_Functional": "rom.pymor_operators:_Functional",
} | {f"rom.bridge:{name}": f"rom.h2:{name}" for name in ("IRKAResult", "h2_error", "irka")}


def link() -> None:
    """Make each old name stand for the new one."""
    for old, new in MODULES.items():
        parent, _, name = f"gps_torch.{old}".rpartition(".")
        sys.modules[f"gps_torch.{old}"] = module = import_module(f"gps_torch.{new}")
        setattr(import_module(parent), name, module)
    for old, new in NAMES.items():
        parent, name = old.split(":")
        setattr(import_module(f"gps_torch.{parent}"), name, resolve_name(f"gps_torch.{new}"))
