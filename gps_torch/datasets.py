"""Public benchmark problems, read from a folder of data files.

The files are not shipped: :data:`SOURCES` says where each is published, and the R files need the ``data``
extra. Every function takes the folder, or reads it from the environment variable ``GPS_TORCH_DATA``.

The anemometers take their parameters in the unit cube, as the paper's kernels do, and the microthruster
takes the paper's theta, from 0 to 4. The others take theirs in physical units.
"""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse as sp
import torch
from scipy.stats import qmc
from torch import Tensor

from gps_torch.inputs import as_points, check_count, require
from gps_torch.problems import PowerOfTen, Problem
from gps_torch.rom.affine import Sparse
from gps_torch.rom.system import ParametricSystem

Folder: TypeAlias = str | os.PathLike[str] | None

_PAPER = "the data folder of https://github.com/rudazhang/gpsr"
SOURCES = {
    **{f"{name}.rda": _PAPER for name in ("anemometer1", "anemometer3", "thermal")},
    **{f"Mdesign{l}.rda": _PAPER for l in (14, 18, 21)},
    "thermal_block.mat": "the data/cookie folder of https://github.com/lbalicki/pymor-intro",
    "rail_1357.mat": "the rail models of https://github.com/mpimd-csc/mmess",
    "SECM.mat": "the testexamples folder of https://github.com/naliyevv/Hinfopt",
    "wind.rda": "the data folder of https://github.com/cran/gstat",
}
"""Where to download each file."""

WIND_WINDOW = 15
"""The days of the year that one wind snapshot matrix covers."""


def anemometer1(folder: Folder = None) -> Problem:
    """The anemometer with one parameter, the flow velocity p in [0, 1]: A = A1 + p (A2 - A1), n = 29,008."""
    with _opened(folder, "anemometer1.rda") as content:
        E, A1, A2, B, C = (_matrix(content[name]) for name in ("E", "A1", "A2", "B", "C"))
        system = ParametricSystem([A1, (itemgetter(0), A2 - A1)], B, C, E, d=1)
    return Problem("anemometer, 1 parameter", system, {"velocity": (0.0, 1.0)}, dt=1e-3, steps=50)


def anemometer3(folder: Folder = None) -> Problem:
    """The anemometer with three parameters: E = Es + c Ef, A = Ads + kappa Adf + c v Ac, n = 29,008.

    A point p of the unit cube stands for the specific heat c = p[0], the conductivity
    kappa = 1 + p[1] and the velocity v = 0.1 + 1.9 p[2].
    """
    with _opened(folder, "anemometer3.rda") as content:
        Es, Ef, Ads, Adf, Ac, B, C = (
            _matrix(content[name]) for name in ("Es", "Ef", "Ads", "Adf", "Ac", "B", "C")
        )
        A = [Ads + Adf, (itemgetter(1), Adf), (_heat_times_velocity, Ac)]
        system = ParametricSystem(A, B, C, [Es, (itemgetter(0), Ef)], d=3)
    parameters = dict.fromkeys(("specific heat", "conductivity", "velocity"), (0.0, 1.0))
    return Problem("anemometer, 3 parameters", system, parameters, dt=1e-3, steps=50)


def _heat_times_velocity(point: Tensor) -> Tensor:
    return point[0] * (0.1 + 1.9 * point[2])


def microthruster(folder: Folder = None) -> ParametricSystem:
    """The microthruster: A - 10^theta (Atop + Abottom + Aside), theta in [0, 4]; n = 4,257, 7 outputs."""
    with _opened(folder, "thermal.rda") as content:
        E, A, B, C, *faces = (
            _matrix(content[name]) for name in ("E", "A", "B", "C", "Atop", "Abottom", "Aside")
        )
        return ParametricSystem([A, (PowerOfTen(0), -sum(faces))], B, C, E, d=1)


def thermal_block(folder: Folder = None) -> Problem:
    """The MOR Wiki's thermal block: A = A0 + sum_j c_j A_j, with four conductivities; n = 7,488."""
    with _opened(folder, "thermal_block.mat") as content:
        A = [content["A0"], *((itemgetter(j), content[f"A{j + 1}"]) for j in range(4))]
        system = ParametricSystem(A, content["B"], content["C"], content["E"], d=4)
    parameters = {f"conductivity {j}": (0.01, 100.0) for j in (1, 2, 3, 4)}
    return Problem("thermal block", system, parameters, dt=0.02, steps=50)


def rail(folder: Folder = None) -> Problem:
    """The Oberwolfach steel profile, cooled at its head and at its foot; n = 1,357.

    The parameters are the conductivity and those two heat transfer coefficients. The output is the mean
    temperature of the nodes.
    """
    density, specific_heat, faces = 7620, 654, {1: range(3), 2: range(3, 7)}
    with _opened(folder, "rail_1357.mat") as content:
        A = [(itemgetter(0), -content["S"])]
        A += [(itemgetter(i), -sum(content[f"M_GAMMA_{j}"] for j in part)) for i, part in faces.items()]
        B = [(itemgetter(i), sum(content[f"B_{j}"] for j in part)) for i, part in faces.items()]
        E = density * specific_heat * content["M"]
        system = ParametricSystem(A, B, np.full(E.shape[0], 1 / E.shape[0]), E, d=3)
    parameters = {"conductivity": (10.0, 100.0), "head": (1.0, 1000.0), "foot": (1.0, 1000.0)}
    return Problem("rail", system, parameters, dt=90.0, steps=50)


def microscope(folder: Folder = None) -> Problem:
    """The MOR Wiki's scanning electrochemical microscope, with two reaction rates; n = 16,912."""
    with _opened(folder, "SECM.mat") as content:
        E, (first, second, A), B, C = (content["sys"][name] for name in "EABC")
        system = ParametricSystem([A, (itemgetter(0), -first), (itemgetter(1), -second)], B, C, E, d=2)
    return Problem("microscope", system, dict.fromkeys(("mu1", "mu2"), (1.0, math.exp(2))), dt=0.1, steps=50)


def wind(folder: Folder = None, *, test: bool = False) -> tuple[Tensor, list[Tensor]]:
    """Haslett and Raftery's daily wind speeds at twelve Irish stations, by season. They are noisy.

    Args:
        folder: Where ``wind.rda`` is.
        test: Whether to take the odd years and windows from day 7, not the even years and those from day 0.

    Returns:
        The middle day of each 15-day window (l, 1), and the centred roots of its speeds, (12, days) each.
    """
    with _opened(folder, "wind.rda") as content:
        years, roots = content["year"].to_numpy(int), np.sqrt(content.iloc[:, 3:].to_numpy(float))
    days = np.arange(len(years)) - np.searchsorted(years, years)
    middles = np.arange(WIND_WINDOW // 2 * (1 + test), 365 - WIND_WINDOW // 2, WIND_WINDOW, dtype=float)
    windows = [roots[(years % 2 == test) & (abs(days - middle) < WIND_WINDOW / 2)] for middle in middles]
    return torch.from_numpy(middles[:, None]), [torch.from_numpy((w - w.mean(0)).T) for w in windows]


def logarithmic_design(problem: Problem, l: int, tests: int) -> tuple[Tensor, Tensor]:
    """Training points (l, d) and test points (tests, d): a Halton sequence in the parameters' logarithms."""
    low, high = np.array(list(problem.parameters.values())).T
    if (low <= 0).any():
        raise ValueError(f"A logarithmic design needs positive ranges; got {problem.parameters}.")
    count = check_count(l, "l") + check_count(tests, "tests")
    points = torch.from_numpy(
        low * (high / low) ** qmc.Halton(problem.d, scramble=False).random(1 + count)[1:]
    )
    return points[:l], points[l:]


def anemometer1_design(l: int = 7) -> tuple[Tensor, Tensor]:
    """Training points (l, 1), for l = 7 or 11, and the other points of 0.01, 0.04, ..., 0.97 for testing."""
    if l not in (7, 11):
        raise ValueError(f"The paper's designs for one parameter have l = 7 or 11 points; got {l!r}.")
    train = np.linspace(0, 100, l).round()
    test = np.setdiff1d(np.arange(1, 100, 3), train)
    return torch.from_numpy(train[:, None] / 100), torch.from_numpy(test[:, None] / 100)


def anemometer3_design(l: int = 21, folder: Folder = None) -> tuple[Tensor, Tensor]:
    """The paper's training points (l, 3), for l = 14, 18 or 21, and their test points (100, 3)."""
    if l not in (14, 18, 21):
        raise ValueError(f"The paper's designs for three parameters have l = 14, 18 or 21 points; got {l!r}.")
    with _opened(folder, f"Mdesign{l}.rda") as content:
        points = as_points(np.ascontiguousarray(content).reshape(l + 100, 3), "the design", 3)
    return points[:l], points[l:]


@contextmanager
def _opened(folder: Folder, file: str) -> Iterator[Any]:
    """A MATLAB file's variables, or the R object of the file's name. A failure is blamed on the file."""
    folder = os.environ.get("GPS_TORCH_DATA") if folder is None else folder
    download = f"Download it from {SOURCES[file]}."
    if not folder:
        raise ValueError(f"Name the folder that holds {file}, or set GPS_TORCH_DATA to it. {download}")
    path = Path(folder).expanduser() / file
    if Path(folder).is_file():
        raise ValueError(f"{folder} is a file; name the folder that holds {file} instead.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. {download}")
    rdata = require("rdata", "data") if path.suffix == ".rda" else None
    try:
        with warnings.catch_warnings():
            # rdata warns of each R class that it has no converter for; _matrix reads their slots.
            warnings.simplefilter("ignore")
            content = (
                rdata.read_rda(path)[path.stem] if rdata else scipy.io.loadmat(path, simplify_cells=True)
            )
        yield content
    except PermissionError:
        raise
    except Exception as error:  # A parser of foreign bytes can fail in any way.
        origin = "the paper's" if SOURCES[file] == _PAPER else "the published"
        raise ValueError(f"{path} is damaged, or is not {origin} file ({error!r}). {download}") from error


def _matrix(value: SimpleNamespace | np.ndarray) -> Sparse:
    """A dense R matrix, or the slots of one from R's Matrix package, as a SciPy matrix."""
    if not isinstance(value, SimpleNamespace):
        return sp.csr_array(np.asarray(value))
    kind = getattr(value, "class")[0]
    match kind:
        case "ddiMatrix":
            matrix = sp.diags_array(value.x)
        case "dgCMatrix":
            matrix = sp.csc_array((value.x, value.i, value.p), tuple(value.Dim))
        case "dgTMatrix":
            matrix = sp.coo_array((value.x, (value.i, value.j)), tuple(value.Dim))
        case "indMatrix":
            rows = np.arange(len(value.perm))
            matrix = sp.coo_array((np.ones(len(rows)), (rows, value.perm - 1)), tuple(value.Dim))
        case "dsparseVector":
            columns = value.i.astype(int) - 1
            matrix = sp.coo_array((value.x, (0 * columns, columns)), (1, int(value.length[0])))
        case _:
            raise ValueError(f"unknown matrix class {kind}")
    return sp.csr_array(matrix)
