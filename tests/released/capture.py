"""Write the folder ``files``. Only release 0.1.0 (commit cdb6716) may do that.

Copy this folder into a checkout of that commit, and run ``python -m tests.released.capture`` there.
"""

import importlib
import json
import pickle
import pkgutil
import re
from pathlib import Path

import torch
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

import gps_torch
from gps_torch import baselines, load, pod, problems, rom, save
from tests.released import cases, interface

FILES = Path(__file__).parent / "files"
ROOT = Path(gps_torch.__file__).parents[1]


def documented():
    """The full name of everything in the API reference."""
    for kind, name in re.findall(r"\.\. auto(\w+):: (\S+)", (ROOT / "docs/api.rst").read_text()):
        if kind != "module":
            yield name if "." in name else f"gps_torch.{name}"
            continue
        module = importlib.import_module(name)
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == name]
        public = getattr(module, "__all__", own + list(module.__annotations__))
        yield from (f"{name}.{key}" for key in public if not key.startswith("_"))


def write_interface(folder):
    things = {name: pkgutil.resolve_name(name) for name in documented()}
    api = {name: interface.describe(thing) for name, thing in things.items()}
    for name, entry in api.items():
        if "bases" in entry:
            public = [b for b in things[name].__mro__[1:] if b in things.values() or not interface.ours(b)]
            entry["bases"] = [b.__name__ for b in public if b.__module__ not in ("abc", "typing")]
    scripts = [ROOT / "gps_torch/demo.py", *sorted(ROOT.glob("benchmarks/**/*.py"))]
    commands = [
        ".".join(p.relative_to(ROOT).with_suffix("").parts) for p in scripts if "def main(" in p.read_text()
    ]
    for file, entries in {"api": api, "flags": {name: interface.flags(name) for name in commands}}.items():
        lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
        (folder / f"{file}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def through_pymor(system):
    """A pyMOR model with the system's matrices, and an A that is linear in the parameters."""
    origin, *units = (system.at(point) for point in ([0.0, 0.0], [1.0, 0.0], [0.0, 1.0]))
    A = NumpyMatrixOperator(origin.A.toarray())
    for i, unit in enumerate(units):
        A += NumpyMatrixOperator((unit.A - origin.A).toarray()) * ProjectionParameterFunctional("wind", 2, i)
    return LTIModel(A, NumpyMatrixOperator(origin.B.toarray()), NumpyMatrixOperator(origin.C.toarray()))


def write_objects():
    problem, larger = problems.convection_diffusion(25), problems.convection_diffusion(64)
    x, many = problem.design(8), larger.design(18)
    snapshots = [problem.snapshots(point) for point in x]
    bases, values = (torch.stack(part) for part in zip(*(pod(s, 2) for s in snapshots), strict=True))
    data = {"x": x, "bases": bases, "singular values": values, "targets": problem.random_points(3)}
    data |= {"many x": many, "many bases": torch.stack([pod(larger.snapshots(p), 3)[0] for p in many])}

    models = {name: cases.trained(name, data) for name in cases.MODELS}
    for name, model in models.items():
        save(model, FILES / f"{name}.gps")
    models["loaded"] = load(FILES / "prior.gps")
    save(models["loaded"], FILES / "loaded.gps")

    things = {f"model-{name}": model for name, model in models.items()}
    with torch.no_grad():
        for name in ("default", "iterative", "weighted", "local"):
            things[f"posterior-{name}"] = models[name](data["targets"])
        things["posterior-used"] = models["default"](data["targets"])
        cases.posterior_answers(things["posterior-used"])
    things |= {
        "rom-default": rom.ParametricROM(problem.system, models["default"]),
        "rom-two-sided": rom.ParametricROM(problem.system, models["weighted"], models["local"]),
        "rom-pymor": rom.ParametricROM(through_pymor(problem.system), models["default"]),
        "rom-baseline": rom.ParametricROM(problem.system, baselines.TangentGP(x, bases)),
        "rom-matrix": baselines.MatrixInterpolation(problem.system, x, bases),
        "rom-manifold": baselines.ManifoldInterpolation(problem.system, x, bases),
        "subspaces-interpolation": baselines.SubspaceInterpolation(x, bases),
        "subspaces-tangent": baselines.TangentGP(x, bases),
        "subspaces-global": baselines.GlobalPOD(x, snapshots, 2),
    }
    for name, thing in things.items():
        (FILES / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    answers = {name: cases.answers(name, thing, data) for name, thing in things.items()}
    states = {name: model.state_dict() for name, model in models.items()}
    torch.save({"data": data, "answers": answers, "states": states}, FILES / "values.pt")


if __name__ == "__main__":
    FILES.mkdir(exist_ok=True)
    write_interface(FILES)
    write_objects()
