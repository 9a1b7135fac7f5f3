"""Small parametric systems to try the models on. Each is assembled on the spot, at any size.

Example:
    >>> problem = heat_blocks(n=100)
    >>> train_x = problem.design(8)
    >>> snapshots = [problem.snapshots(point) for point in train_x]
    >>> tuple(train_x.shape), tuple(snapshots[0].shape)
    ((8, 3), (100, 40))
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from scipy.stats import qmc
from torch import Tensor

from gps_torch.inputs import MOST_DRAWS, Array, as_points, as_tensor, check_count, check_memory, column_names
from gps_torch.rom.affine import Sparse
from gps_torch.rom.system import ParametricSystem


@dataclass(frozen=True)
class Problem:
    """A parametric system, its box of parameters, and the step response that gives its snapshots.

    Attributes:
        name: A short description.
        system: The system E x' = A x + B u, y = C x.
        parameters: Each parameter's name and range, in the order that the system reads them.
        dt: The time step.
        steps: The number of steps, from x = 0 under u = 1.
    """

    name: str
    system: ParametricSystem
    parameters: dict[str, tuple[float, float]]
    dt: float
    steps: int

    @property
    def d(self) -> int:
        """The number of parameters."""
        return len(self.parameters)

    def from_unit(self, unit: Array) -> Tensor:
        """Map points of the unit cube (m, d) to the box of parameters."""
        points = as_points(unit, "unit", names=tuple(self.parameters), strict=False)
        low, high = points.new_tensor(list(self.parameters.values())).mT
        return low + (high - low) * points

    def design(self, count: int, seed: int = 0) -> Tensor:
        """Training points (count, d): a grid for one parameter, otherwise an optimised Latin hypercube."""
        count = check_count(count, "count", 2, MOST_DRAWS)
        if self.d == 1:
            return self.from_unit(np.linspace(0, 1, count))
        cells = qmc.LatinHypercube(self.d, scramble=False, optimization="random-cd", seed=seed).random(count)
        # Stretch the cells' centres, so that the design reaches every face of the box.
        return self.from_unit((cells * count - 0.5) / (count - 1))

    def random_points(self, count: int, seed: int = 0) -> Tensor:
        """Points (count, d) drawn uniformly from the box."""
        return self.from_unit(
            np.random.default_rng(seed).random((check_count(count, "count", 1, MOST_DRAWS), self.d))
        )

    def snapshots(self, point: Array) -> Tensor:
        """The states of the step response at one point, shape (n, steps)."""
        if column_names(point, self.d) is not None and self.system.parameter_names is None:
            point = as_points(point, "point", names=tuple(self.parameters), strict=False)
        return self.system.snapshots(point, self.dt, self.steps)


@dataclass(frozen=True)
class PowerOfTen:
    """The coefficient 10 ** p[index], for a parameter given as its logarithm."""

    index: int

    def __call__(self, point: Tensor) -> Tensor:
        return 10 ** point[self.index]


def convection_diffusion(n: int = 2500) -> Problem:
    """A plume from a source in the unit square, carried by a wind of unknown components (d = 2).

    The output is the mean concentration over a patch downwind. ``n`` is rounded to a square.
    """
    x, y, dx, dy = _square(n)
    side = math.isqrt(len(x))
    centred = (side + 1) / 2 * sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    A = [
        -0.04 * (dx.T @ dx + dy.T @ dy),
        (itemgetter(0), -sp.kron(centred, sp.eye_array(side))),
        (itemgetter(1), -sp.kron(sp.eye_array(side), centred)),
    ]
    sensor = _bump(x, y, 0.65, 0.55)
    system = ParametricSystem(A, 10 * _bump(x, y, 0.25, 0.5), sensor / sensor.sum(), d=2)
    parameters = {"east wind": (0.2, 1.5), "north wind": (-0.6, 0.6)}
    return Problem("convection-diffusion", system, parameters, dt=0.025, steps=40)


def heat_blocks(n: int = 900) -> Problem:
    """Heat conduction in a plate of four blocks, three of which have unknown conductivities (d = 3).

    The plate is heated evenly and its edge is kept cold. The output is its mean temperature.
    ``n`` is rounded to a square.
    """
    x, y, dx, dy = _square(n)

    def conduction(right: bool, top: bool) -> Sparse:
        inside = (((x > 0.5) == right) & ((y > 0.5) == top)).astype(float)
        # A link between two nodes belongs to the block by the fraction of its ends that lie there.
        return -sum(g.T @ sp.diags_array(abs(g) @ inside / abs(g).sum(axis=1)) @ g for g in (dx, dy))

    blocks = [(True, False), (False, True), (True, True)]
    A = [conduction(False, False), *((PowerOfTen(j), conduction(*block)) for j, block in enumerate(blocks))]
    system = ParametricSystem(A, np.ones(len(x)), np.full(len(x), 1 / len(x)), d=3)
    parameters = {f"log10 conductivity {j}": (-0.7, 0.7) for j in (1, 2, 3)}
    return Problem("heat conduction in blocks", system, parameters, dt=0.005, steps=40)


def elastic_beam(n: int = 200) -> Problem:
    """A damped, simply supported beam under a sudden load (d = 2).

    The parameters are the compliance and the density of its right half. The state holds the
    velocity and the bending moment; the output is the moment at mid-span. ``n`` is made even.
    """
    s, gradient = _interval(_size(n, 8) // 2)
    curvature = gradient.T @ gradient
    right, none = (s > 0.5).astype(float), np.zeros_like(s)
    E = [
        sp.diags_array(np.r_[1 - right, 1 - right]),
        (PowerOfTen(0), sp.diags_array(np.r_[none, right])),
        (PowerOfTen(1), sp.diags_array(np.r_[right, none])),
    ]
    A = sp.block_array([[-0.5 * curvature, -curvature], [curvature, None]])
    load, gauge = _bump(s, 0, 0.3, 0), _bump(s, 0, 0.5, 0)
    system = ParametricSystem(A, np.r_[10 * load, none], np.r_[none, gauge / gauge.sum()], E, d=2)
    parameters = {"log10 compliance": (-0.5, 0.5), "log10 density": (-0.5, 0.5)}
    return Problem("elastic beam", system, parameters, dt=0.02, steps=60)


def rlc_line(n: int = 200) -> Problem:
    """A lossy transmission line, as a ladder of resistors, inductors and capacitors (d = 2).

    The parameters are the line's resistance and the conductance of its load. The state holds
    voltages and currents; the output is the voltage at the load. ``n`` is made even.
    """
    cells = _size(n, 8) // 2
    drop = cells * sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(cells, cells))
    voltage = np.arange(2 * cells) < cells
    load, source = (np.arange(2 * cells) == j for j in (cells - 1, cells))
    A = [
        sp.block_array([[None, drop.T], [-drop, None]]),
        (PowerOfTen(0), -sp.diags_array(1.0 * ~voltage)),
        (PowerOfTen(1), -sp.diags_array(1.0 * cells * load)),
    ]
    system = ParametricSystem(A, 1.0 * cells * source, 1.0 * load, d=2)
    parameters = {"log10 resistance": (0.3, 1.3), "log10 load conductance": (-1.0, 0.5)}
    return Problem("RLC line", system, parameters, dt=0.15, steps=40)


def reaction_diffusion(n: int = 200) -> Problem:
    """A species that diffuses into a slab and turns, reversibly, into a slower one (d = 1).

    The parameter is the reaction rate, and the output the amount of product. ``n`` is made even.
    """
    s, gradient = _interval(_size(n, 8) // 2)
    exchange = sp.kron([[-1.0, 1.0], [1.0, -1.0]], sp.eye_array(len(s)))
    A = [-sp.kron(np.diag([1.0, 0.02]), gradient.T @ gradient), (PowerOfTen(0), exchange)]
    B = np.r_[100 * _bump(s, 0, 0.2, 0), 0 * s]
    system = ParametricSystem(A, B, np.r_[0 * s, np.full(len(s), 1 / len(s))], d=1)
    return Problem("reaction-diffusion", system, {"log10 rate": (0.0, 2.5)}, dt=0.01, steps=40)


ALL: tuple[Callable[..., Problem], ...] = (
    convection_diffusion,
    heat_blocks,
    elastic_beam,
    rlc_line,
    reaction_diffusion,
)
"""The functions above that make a :class:`Problem`; each takes the size ``n``."""


def rotating_line(angles: Array) -> Tensor:
    """The lines of the plane at the given angles (m,), as bases (m, 2, 1): the paper's G(1,2) function."""
    theta = as_tensor(angles, "angles").reshape(-1, 1)
    return torch.stack([theta.cos(), theta.sin()], dim=-2)


def rotating_line_data() -> tuple[Tensor, Tensor]:
    """The paper's seven training angles, from 0.2 pi to 1.8 pi, shape (7,), and their lines (7, 2, 1)."""
    angles = torch.from_numpy(math.pi * np.linspace(0.2, 1.8, 7))
    return angles, rotating_line(angles)


def _size(n: int, lowest: int) -> int:
    n = check_count(n, "n", lowest)
    check_memory((n,), "A state, with the sparse matrices for it", "Use a smaller n.", copies=60)
    return n


def _interval(nodes: int) -> tuple[NDArray[np.float64], Sparse]:
    """The inner nodes of [0, 1], and the derivative between them of a function that is 0 at the ends."""
    difference = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(nodes + 1, nodes), format="csr")
    return np.linspace(0, 1, nodes + 2)[1:-1], (nodes + 1) * difference


def _square(n: int) -> tuple[NDArray[np.float64], NDArray[np.float64], Sparse, Sparse]:
    """The coordinates of about n inner nodes of the unit square, and the two partial derivatives."""
    s, gradient = _interval(round(math.sqrt(_size(n, 4))))
    x, y = np.meshgrid(s, s, indexing="ij")
    same = sp.eye_array(len(s))
    return x.ravel(), y.ravel(), sp.kron(gradient, same, "csr"), sp.kron(same, gradient, "csr")


def _bump(
    x: NDArray[np.float64], y: NDArray[np.float64] | float, centre_x: float, centre_y: float
) -> NDArray[np.float64]:
    return np.exp(-((x - centre_x) ** 2 + (y - centre_y) ** 2) / 0.08**2)
