"""The problems that accuracy is measured on: six public ones in their own units, and the bundled ones."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from benchmarks.cache import Study, anemometer
from gps_torch import datasets, problems

TRAINING_POINTS = {1: 7, 2: 14, 3: 21}
"""The size of a bundled problem's design, by its number of parameters."""


@dataclass(frozen=True)
class Case:
    """Training points (l, d), test points (m, d), and the truth at any of them.

    Attributes:
        name: For a table's row.
        k: The dimension of its subspaces.
        bases: From points (c, d) to their top k POD modes (c, n, k).
        study: The system and its cached snapshots. Measured data has none.
    """

    name: str
    k: int
    train_x: Tensor
    test_x: Tensor
    bases: Callable[[Tensor], Tensor]
    study: Study | None = None


def simulated(study: Study, k: int) -> Case:
    """The case of a system's step responses."""
    return Case(study.problem.name, k, study.train_x, study.test_x, lambda x: study.pod(x, k)[0], study)


def public(folder: datasets.Folder = None) -> list[Case]:
    """The six public problems. Snapshots are computed when they are first asked for."""
    one, three = anemometer(7, folder), anemometer(21, folder)
    velocities = torch.tensor([[v / 100] for v in range(2, 100, 6) if v != 50], dtype=torch.float64)
    cases = [
        simulated(Study(one.problem, one.train_x, velocities), 20),
        simulated(Study(three.problem, three.train_x, three.test_x[::4]), 20),
    ]
    for read, l, tests, k in [
        (datasets.thermal_block, 32, 40, 5),
        (datasets.rail, 24, 40, 4),
        (datasets.microscope, 12, 30, 5),
    ]:
        problem = read(folder)
        cases.append(simulated(Study(problem, *datasets.logarithmic_design(problem, l, tests)), k))
    return [*cases, _wind(folder, 3)]


def bundled(k: int = 4, tests: int = 100) -> list[Case]:
    """The problems of ``gps_torch.problems``, with space-filling designs and random test points."""
    return [
        simulated(
            Study(problem, problem.design(TRAINING_POINTS[problem.d]), problem.random_points(tests, 1)), k
        )
        for problem in (make() for make in problems.ALL)
    ]


def _wind(folder: datasets.Folder, k: int) -> Case:
    (train_x, train), (test_x, test) = datasets.wind(folder), datasets.wind(folder, test=True)
    windows = dict(zip(torch.cat([train_x, test_x]).flatten().tolist(), train + test, strict=True))

    def bases(days: Tensor) -> Tensor:
        return torch.stack([torch.linalg.svd(windows[day]).U[:, :k] for day in days.flatten().tolist()])

    return Case("wind", k, train_x, test_x, bases)
