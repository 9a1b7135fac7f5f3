"""The paper's benchmark systems, read from a folder of R data files.

The files are under the GPL and are not shipped. Download them from the ``data`` folder of
https://github.com/rudazhang/gpsr, and install the ``data`` extra to read them. Every function takes
the folder, or reads it from the environment variable ``GPS_TORCH_DATA``.

The systems take their parameters in the unit cube, as the paper's kernels do; the microthruster
takes the paper's theta, from 0 to 4.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gps_torch.inputs import as_points, require
from gps_torch.problems import PowerOfTen, Problem
from gps_torch.rom.affine import Sparse
from gps_torch.rom.system import ParametricSystem

Folder: TypeAlias = str | os.PathLike[str] | None

_DOWNLOAD = "Download it from the data folder of https://github.com/rudazhang/gpsr."


def anemometer1(folder: Folder = None) -> Problem:
    """The anemometer with one parameter, the flow velocity p in [0, 1]: A = A1 + p (A2 - A1), n = 29,008."""
    with _opened(folder, "anemometer1") as content:
        E, A1, A2, B, C = (_matrix(content[name]) for name in ("E", "A1", "A2", "B", "C"))
        system = ParametricSystem([A1, (itemgetter(0), A2 - A1)], B, C, E, d=1)
    return Problem("anemometer, 1 parameter", system, {"velocity": (0.0, 1.0)}, dt=1e-3, steps=50)


def anemometer3(folder: Folder = None) -> Problem:
    """The anemometer with three parameters: E = Es + c Ef, A = Ads + kappa Adf + c v Ac, n = 29,008.

    A point p of the unit cube stands for the specific heat c = p[0], the conductivity
    kappa = 1 + p[1] and the velocity v = 0.1 + 1.9 p[2].
    """
    with _opened(folder, "anemometer3") as content:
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
    with _opened(folder, "thermal") as content:
        E, A, B, C, *faces = (
            _matrix(content[name]) for name in ("E", "A", "B", "C", "Atop", "Abottom", "Aside")
        )
        return ParametricSystem([A, (PowerOfTen(0), -sum(faces))], B, C, E, d=1)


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
    with _opened(folder, f"Mdesign{l}") as content:
        points = as_points(np.ascontiguousarray(content).reshape(l + 100, 3), "the design", 3)
    return points[:l], points[l:]


@contextmanager
def _opened(folder: Folder, name: str) -> Iterator[Any]:
    """The R object in ``name``.rda. A failure to read or to use it is blamed on the file."""
    folder = os.environ.get("GPS_TORCH_DATA") if folder is None else folder
    if not folder:
        raise ValueError(f"Name the folder that holds {name}.rda, or set GPS_TORCH_DATA to it. {_DOWNLOAD}")
    path = Path(folder).expanduser() / f"{name}.rda"
    if Path(folder).is_file():
        raise ValueError(f"{folder} is a file; name the folder that holds {name}.rda instead.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. {_DOWNLOAD}")
    rdata = require("rdata", "data")
    try:
        with warnings.catch_warnings():
            # rdata warns of each R class that it has no converter for; _matrix reads their slots.
            warnings.simplefilter("ignore")
            content = rdata.read_rda(path)
        yield content[name]
    except PermissionError:
        raise
    except Exception as error:  # A parser of foreign bytes can fail in any way.
        raise ValueError(f"{path} is damaged, or is not the paper's file ({error!r}). {_DOWNLOAD}") from error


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
