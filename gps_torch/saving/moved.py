"""Where names of earlier releases have gone, so that their pickles open and their imports work."""

import sys
from importlib import import_module
from pkgutil import resolve_name

MOVED_MODULES = {
    # From one package to another: the modules that kept their names, and those that took new ones.
    ("", "fitting"): "hyperparameters priors",
    ("", "inputs"): "extras",
    ("", "models"): "mixture",
    ("", "models.macg"): "jacobian:likelihood",
    ("linalg", "solver"): "columns krylov pencil power signal:leading",
    ("models", "kernels"): "plan:search_plan",
    ("models", "models"): "error_scale:migrations",
    ("models", "models.calibration"): "concentration",
    ("models", "models.core"): "base correlation kriging repeats subspace "
    "attachments:prior_sync kernel:correlation prior:subspace scalar:scalar_gp spanned:global_basis "
    "trial:working_copy alignment",
    ("models", "models.latent"): "latent_errors:errors latent_posterior:posterior",
    ("models", "models.macg"): "exact exact_covariance likelihood local posterior weighted "
    "batched:batched_covariance moment:weighted_covariance predictive:covariance theorem:exact_covariance",
    ("models", "models.snapshot"): "fields readings:sensor_likelihood snapshot_errors:errors "
    "snapshot_modes:bases snapshot_prediction:prediction",
    ("rom", "rom"): "reduced:reduced_models reduction:cache stepping:implicit_euler training:greedy_training",
    ("rom", "rom.estimator"): "enrichment estimation reference",
    ("rom", "rom.pymor"): "h2 bridge:models pymor_models:models pymor_operators:operators",
}
MOVED_NAMES = {
    # From one module to another, or to the same one under a new name.
    ("kernels", "kernels.warped"): "_assign _lengthscale _power _roughness",
    ("models.base", "models.core.subspace"): "SubspaceModel",
    ("models.latent", "models.latent.model"): "LatentSubspaceGP",
    ("models.latent_errors", "models.migrations"): "law_size:latent_arguments",
    ("models.scalar", "models.core.kriging"): "ScalarProcess:Kriging",
    ("models.snapshot", "models.snapshot.model"): "Folds Prior SnapshotGP",
    ("models.snapshot_errors", "models.migrations"): "FoldErrors",
    ("rom.bridge", "rom.pymor.h2"): "IRKAResult h2_error irka",
    ("rom.bridge", "rom.pymor.operators"): "_Assembled _Functional",
    ("rom.parametric", "rom.parametric"): "PointPredictor:Predictor",
    ("saving.recipes", "models.core.prior_sync"): "_read:read _write:write",
}


def link() -> None:
    """Make each old name stand for the new one. An entry is ``name``, or ``old_name:new_name``."""
    for table, separator in ((MOVED_MODULES, "."), (MOVED_NAMES, ":")):
        for (old_home, new_home), entries in table.items():
            home = f"gps_torch.{old_home}".rstrip(".")
            for old, _, new in (entry.partition(":") for entry in entries.split()):
                found = resolve_name(f"gps_torch.{new_home}{separator}{new or old}")
                setattr(import_module(home), old, found)
                if table is MOVED_MODULES:
                    sys.modules[f"{home}.{old}"] = found
