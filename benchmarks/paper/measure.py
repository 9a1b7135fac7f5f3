"""The errors of one method on one set-up."""

import math

import torch
from torch import Tensor
from tqdm import tqdm

from benchmarks.cache import Study
from benchmarks.paper import references
from benchmarks.paper.methods import METHODS
from benchmarks.paper.setups import H2_POINTS, IRKASetup, PODSetup, Setup, standard_form
from gps_torch import rom


def measure(setup: Setup, method: str) -> dict[str, object]:
    """Errors by test point: ``l2``, ``h2``, and ``h2-standard`` for the projection of E^-1 A.

    An unstable model's errors are infinite. A measure or a method that does not apply is left out.
    """
    trained = METHODS[method](setup)
    result: dict[str, object] = {"train_x": setup.train_x.tolist(), "test_x": setup.test_x.tolist()}
    if trained is None:
        return result
    system, points = setup.system, setup.test_x
    h2_count = len(points) if points.shape[1] == 1 else H2_POINTS
    errors: dict[str, list[float]] = {"l2": [], "h2": [], "h2-standard": []}
    with torch.no_grad():
        reducers = {"h2": trained.reducer(system)}
        if isinstance(setup, PODSetup):
            reducers["h2-standard"] = trained.reducer(standard_form(system))
        for i, point in enumerate(tqdm(points, method, leave=False)):
            wanted = reducers if i < h2_count else ["h2"]
            models = {name: reducers[name](point[None])[0] for name in wanted}
            if i < h2_count:
                for name, model in models.items():
                    errors[name].append(references.h2_error(system, point, model))
            if isinstance(setup, PODSetup):
                errors["l2"].append(_state_error(setup.study, point, models["h2"]))
        if method == "local":
            # One error is also taken the slow way, against the full model, as a check on the stand-ins.
            name = list(reducers)[-1]
            direct = rom.h2_error(system, points[:1], reducers[name](points[:1])).item()
            result["h2-check"] = {"stand-in": errors[name][0], "full model": direct}
    if method == "local" and isinstance(setup, IRKASetup):
        result["not converged"] = torch.cat([setup.train_x, points])[~setup.sweep["converged"], 0].tolist()
    return result | trained.notes | {name: values for name, values in errors.items() if values}


def _state_error(study: Study, point: Tensor, model: rom.ReducedModels) -> float:
    if not model.is_stable():
        return math.inf
    states = model.simulate(study.problem.dt, study.problem.steps).states
    return model.state_error(states, study.snapshots(point)).item()
