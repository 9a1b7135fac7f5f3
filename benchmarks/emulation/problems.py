"""The problems that error bars are measured on: real ensembles, simulated systems, and closed forms."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import qmc

from benchmarks import cases
from benchmarks.emulation import closed_forms
from gps_torch import datasets, problems

Values = NDArray[np.float64]
ENSEMBLES = (
    "aluminium_impact",
    "copper_impact",
    "galaxies",
    "jet_quenching",
    "malaria",
    "matter_power",
    "spiral_wave",
)
FACTORIAL_LEVELS = {2: [(4, 4), (6, 3)], 3: [(3, 3, 3)]}
"""The grids that a bundled problem is trained on, by its number of parameters."""

TEST_POINTS = 60


@dataclass(frozen=True)
class Task:
    """Training points (l, d) and test points (m, d), with the truth at any of them.

    Attributes:
        name: For a table's row.
        fields: From points (c, d) to each variable (c, n) or (c, n, t), if the task has fields.
        bases: From points (c, d) to bases (c, n, k), if it has subspaces.
    """

    name: str
    train_x: Values
    test_x: Values
    fields: Callable[[Values], dict[str, Values]] | None
    bases: Callable[[Values], Values] | None


def ensembles(folder: datasets.Folder = None) -> Iterator[Task]:
    """Runs of seven simulators, as their authors published them."""
    if not (folder := folder or os.environ.get("GPS_TORCH_ENSEMBLES")):
        raise ValueError("Name the folder of the ensembles, with --ensembles or GPS_TORCH_ENSEMBLES.")
    for name in ENSEMBLES:
        with np.load(Path(folder) / f"{name}.npz") as file:
            x, count = file["x"], int(file["train"])
            runs = {key[2:]: file[key].reshape(len(x), -1) for key in file if key.startswith("y_")}

        def fields(points: Values, x: Values = x, runs: dict[str, Values] = runs) -> dict[str, Values]:
            rows = (points[:, None] == x).all(-1).argmax(-1)
            return {variable: values[rows] for variable, values in runs.items()}

        yield Task(name, x[:count], x[count:], fields, None)


def from_case(case: cases.Case) -> Task:
    """A system's step responses, and their leading modes."""

    def fields(x: Values) -> dict[str, Values]:
        return {"state": np.stack([case.study.snapshots(point) for point in torch.as_tensor(x)])}

    points = case.train_x.numpy(), case.test_x[:TEST_POINTS].numpy()
    return Task(case.name, *points, case.study and fields, lambda x: case.bases(torch.as_tensor(x)).numpy())


def grid(levels: Sequence[int]) -> Values:
    """A full factorial design in the unit box."""
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in levels))))


def factorial() -> Iterator[Task]:
    """The bundled problems of several parameters, on full factorial designs."""
    for problem in (make() for make in problems.ALL):
        for levels in FACTORIAL_LEVELS.get(problem.d, []):
            study = cases.Study(problem, problem.from_unit(grid(levels)), problem.random_points(100, 1))
            task = from_case(cases.simulated(study, 4))
            name = f"{task.name}, {' x '.join(map(str, levels))}"
            yield Task(name, task.train_x, task.test_x, task.fields, task.bases)


def from_closed_forms(table: Sequence[closed_forms.ClosedForm]) -> Iterator[Task]:
    """Each function on its design: a Latin hypercube or a grid."""
    for seed, (function, d, design, k) in enumerate(table):
        generator = np.random.default_rng(seed)
        hypercube = qmc.LatinHypercube(d, seed=seed)
        train = grid(design) if isinstance(design, tuple) else hypercube.random(design)

        def fields(x: Values, function: Callable[[Values], Values] = function) -> dict[str, Values]:
            return {"field": np.stack([function(point) for point in x])}

        def bases(x: Values, fields: Callable = fields, k: int = k) -> Values:
            return np.linalg.svd(fields(x)["field"], full_matrices=False).U[..., :k]

        name = function.__name__.replace("_", " ")
        yield Task(name, train, generator.random((TEST_POINTS, d)), fields, bases if k else None)


def groups(data: datasets.Folder, folder: datasets.Folder) -> dict[str, Callable[[], Iterator[Task]]]:
    """All tasks by group, given the folders of the public matrices and of the ensembles."""
    return {
        "ensembles": lambda: ensembles(folder),
        "public": lambda: map(from_case, cases.public(data)),
        "bundled": lambda: map(from_case, cases.bundled()),
        "factorial": factorial,
        "closed-form": lambda: from_closed_forms(closed_forms.DEVELOPMENT),
        "held-out": lambda: from_closed_forms(closed_forms.HELD_OUT),
    }
