"""Write the folder ``files``. Only the release of format 2 (commit 5bb8559) may do that.

Copy ``tests/released`` into a checkout of that commit, and run ``python -m tests.released.format2.capture``.
"""

import json
import pickle
import pkgutil
import sys
import warnings
from pathlib import Path

import torch

import gps_torch
from gps_torch import BoundWarning, calibrate, fit, pod, problems, rom, save
from tests.released.capture import write_interface
from tests.released.format2 import cases

FILES = Path(__file__).parent / "files"


def write_modules():
    names = {module.name for module in pkgutil.walk_packages(gps_torch.__path__, "gps_torch.")}
    names |= {name for name in sys.modules if name.startswith("gps_torch.")}
    (FILES / "modules.json").write_text(json.dumps(sorted(names), indent=0) + "\n")


def write_objects():
    problem = problems.convection_diffusion(16)
    x = problem.design(8)
    snapshots = torch.stack([problem.snapshots(point)[:, 3::8] for point in x])
    bases, values = (torch.stack(part) for part in zip(*(pod(s, 2) for s in snapshots), strict=True))
    data = {"x": x, "snapshots": snapshots, "bases": bases, "singular values": values}
    data["test x"] = problem.random_points(3)

    models = {name: fit(make(data), progress=False) for name, make in cases.MODELS.items()}
    for name, model in models.items():
        save(model if "uncalibrated" in name else calibrate(model), FILES / f"{name}.gps")
    things = {f"model-{name}": model for name, model in models.items()}
    with torch.no_grad():
        for name in ("paper", "latent", "snapshot"):
            things[f"prediction-{name}"] = models[name](data["test x"])
        readings = things["readings-snapshot"] = models["snapshot"](data["test x"]).observe([2, 9], 1e-3)
        things["prediction-snapshot-given"] = readings.given(1.01 * readings.mean)
        things["rom-order"] = rom.ParametricROM(problem.system, models["snapshot"], order=4)
        things["rom-latent"] = rom.ParametricROM(problem.system, models["latent"])
        things["reduced-snapshot"] = things["rom-order"](data["test x"])
    answers = {name: cases.answers(name, thing, data) for name, thing in things.items()}
    # The pickle of a subspace model out of core names the files of its bases, so it cannot be kept.
    for name in things.keys() - {"model-paper-mapped", "model-latent-mapped"}:
        (FILES / f"{name}.pickle").write_bytes(pickle.dumps(things[name]))
    states = {name: model.state_dict() for name, model in models.items()}
    torch.save({"data": data, "answers": answers, "states": states}, FILES / "values.pt")


if __name__ == "__main__":
    warnings.simplefilter("ignore", BoundWarning)
    FILES.mkdir(exist_ok=True)
    write_modules()
    write_interface(FILES)
    write_objects()
