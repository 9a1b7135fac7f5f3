"""The paper's model-reduction experiments, and small ones of the same kinds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from benchmarks.cache import Study, anemometer
from benchmarks.paper.references import irka_sweep
from gps_torch import datasets, problems
from gps_torch.rom import ParametricSystem

H2_POINTS = 25
"""With several parameters, H2 errors are taken at this many test points, the first ones."""


@dataclass(frozen=True)
class PODSetup:
    """Galerkin models from local POD bases, at the paper's length-scale."""

    study: Study
    k: int
    lengthscale: float

    @property
    def system(self) -> ParametricSystem:
        return self.study.problem.system

    @property
    def train_x(self) -> Tensor:
        return self.study.train_x

    @property
    def test_x(self) -> Tensor:
        return self.study.test_x

    @property
    def lengthscales(self) -> tuple[float, ...]:
        return (self.lengthscale,)

    def local_bases(self, points: Tensor) -> list[Tensor]:
        """V (m, n, k) at the given points, in a list that for IRKA also holds W."""
        return [self.study.pod(points, self.k)[0]]


@dataclass(frozen=True)
class IRKASetup:
    """Petrov-Galerkin models from local IRKA bases, with a length-scale for V and one for W."""

    system: ParametricSystem
    train_x: Tensor
    test_x: Tensor
    k: int
    lengthscales: tuple[float, ...]
    continued: bool = True

    @cached_property
    def sweep(self) -> dict[str, Tensor]:
        """IRKA's results at the training points and then the test points."""
        return irka_sweep(self.system, torch.cat([self.train_x, self.test_x]), self.k, self.continued)

    def local_bases(self, points: Tensor) -> list[Tensor]:
        """V and W, each (m, n, k), at some of the training and test points."""
        rows = (points - torch.cat([self.train_x, self.test_x]).mT).abs().argmin(-1)
        return [self.sweep["bases"][rows], self.sweep["left_bases"][rows]]


Setup = PODSetup | IRKASetup


def standard_form(system: ParametricSystem) -> ParametricSystem:
    """The same system as x' = E^-1 A x + E^-1 B u, for a diagonal E. It is not affine in general."""

    def divided(name: str, point: Tensor) -> scipy.sparse.csr_array:
        return scipy.sparse.diags_array(1 / system.matrix("E", point).diagonal()) @ system.matrix(name, point)

    return ParametricSystem(
        partial(divided, "A"), partial(divided, "B"), partial(system.matrix, "C"), d=system.d
    )


def _anemometer(l: int, k: int, lengthscale: float, folder: datasets.Folder) -> PODSetup:
    return PODSetup(anemometer(l, folder), k, lengthscale)


def _microthruster(l: int, k: int, folder: datasets.Folder, continued: bool = True) -> IRKASetup:
    train = np.linspace(17, 400, l).round()
    test = np.setdiff1d(np.arange(20, 400, 15), train)
    train_x, test_x = (torch.from_numpy(points[:, None] / 100) for points in (train, test))
    return IRKASetup(datasets.microthruster(folder), train_x, test_x, k, (1.4, 2.56), continued)


PAPER: dict[str, Callable[[datasets.Folder], Setup]] = {
    "anemometer1-k10": partial(_anemometer, 7, 10, 0.36),
    "anemometer1-k20": partial(_anemometer, 7, 20, 0.36),
    "anemometer1-k40": partial(_anemometer, 11, 40, 0.25),
    "anemometer3-l14": partial(_anemometer, 14, 20, 1.05),
    "anemometer3-l18": partial(_anemometer, 18, 20, 0.85),
    "anemometer3-l21": partial(_anemometer, 21, 20, 0.7),
    "microthruster-k10": partial(_microthruster, 6, 10),
    "microthruster-k14": partial(_microthruster, 10, 14),
    "microthruster-k14-cold": partial(_microthruster, 10, 14, continued=False),
}


def _small_pod(
    make: Callable[[int], problems.Problem], l: int, lengthscale: float, _: datasets.Folder
) -> PODSetup:
    problem = make(36)
    test_x = problem.random_points(3).sort(0).values if problem.d == 1 else problem.random_points(3)
    return PODSetup(Study(problem, problem.design(l), test_x), 3, lengthscale)


def _small_irka(_: datasets.Folder) -> IRKASetup:
    problem = problems.reaction_diffusion(36)
    return IRKASetup(problem.system, problem.design(6), problem.from_unit([0.3, 0.5, 0.7]), 2, (1.0, 1.0))


SMALL: dict[str, Callable[[datasets.Folder], Setup]] = {
    "small-pod1": partial(_small_pod, problems.reaction_diffusion, 6, 1.0),
    "small-pod3": partial(_small_pod, problems.heat_blocks, 12, 1.2),
    "small-irka": _small_irka,
}
"""Stand-ins that need no data and run in seconds."""
