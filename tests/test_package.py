"""What is installed, and which way its imports run."""

import ast
import collections
import graphlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "linalg solver",
    "inputs grassmann",
    "distributions",
    "storage",
    "kernels",
    "models",
    "criteria fitting calibration selection snapshots bayes saving",
    "rom baselines problems datasets plots analysis comparison demo",
]
SOURCES = {
    path: Path(*path.relative_to(ROOT).parts[folder == "gps_torch" :])
    for folder in ("gps_torch", "distributions")
    for path in (ROOT / folder).rglob("*.py")
}

WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["matplotlib", "dask", "distributed", "pymor", "rdata", "pandas"]))
import gps_torch.distributions
print(gps_torch.distributions.__file__)
from gps_torch import problems
problems.convection_diffusion.__defaults__ = (100,)
runpy.run_module("gps_torch.demo", run_name="__main__")
"""


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_run_one_way():
    level = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    for path, inside in SOURCES.items():
        if inside == Path("__init__.py"):
            continue
        own = level[inside.parts[0].removesuffix(".py")]
        for parts in imported(path):
            assert parts[0] != "gps_torch" or level.get(parts[1], len(LAYERS) - 1) <= own, (inside, parts)
            assert parts[0] != "gpytorch" or own >= level["kernels"], (inside, parts)


def test_no_two_modules_import_each_other():
    names = {("gps_torch", *inside.with_suffix("").parts): path for path, inside in SOURCES.items()}
    modules = {name[:-1] if name[-1] == "__init__" else name: path for name, path in names.items()}
    graph = {
        name: {tuple(parts if tuple(parts) in modules else parts[:-1]) for parts in imported(path)}
        for name, path in modules.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert set(modules) <= set(order)


def test_no_model_imports_another():
    for path, inside in SOURCES.items():
        if inside.parts[0] == "models" and len(inside.parts) > 2:
            used = {parts[2] for parts in imported(path) if parts[:2] == ["gps_torch", "models"]}
            assert used <= {"core", "calibration", "aliases", "migrations", "mixture", inside.parts[1]}, (
                inside
            )


def test_no_folder_is_a_heap():
    sizes = collections.Counter(inside.parent for inside in SOURCES.values())
    assert max(sizes.values()) <= 14, sizes


def test_the_wheel_is_whole_and_runs_the_demo_without_extras(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("gps_torch", "distributions"):
        shutil.copytree(ROOT / folder, source / folder, symlinks=True)
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=source, check=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
        shipped = {Path(name) for name in wheel.namelist() if ".dist-info/" not in name}
    assert shipped == {"gps_torch" / inside for inside in [*SOURCES.values(), Path("py.typed")]}

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_EXTRAS], **options)
    assert output.startswith(str(site))
    assert "WeightedSubspaceGP" in output
    assert "'plot' extra" in output
